KILLS ?= 1000
SEED ?= 1

.PHONY: soak
soak: build ## Kill collectors and sidecars KILLS times (default 1,000), and check that nothing is lost
	SOAK_KILLS=$(KILLS) SOAK_SEED=$(SEED) cargo test --release --locked --workspace --test durability soak:: -- --nocapture
