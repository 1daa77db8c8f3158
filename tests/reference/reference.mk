.PHONY: reference
reference: build ## Rewrite docs/cli.md and the pipeline file's schema from the programs
	UPDATE_DOCS=1 cargo test --release --locked --workspace --test reference
