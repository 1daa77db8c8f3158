# The performance targets. See docs/performance.md.
# The venv is empty: it gives operators a `python3` with no version manager's shim in front of it.
BENCH_PATH = $(BIN):$(CACHE)/bench/venv/bin:$$PATH

$(CACHE)/bench/venv/bin/python3:
	python3 -m venv --without-pip $(CACHE)/bench/venv

.PHONY: bench
bench: build $(CACHE)/bench/venv/bin/python3 ## Measure the performance targets (DATA=folder ROWS="proxy store" SCALE=0.01)
	@tests/bench/debian-tools.sh
	@scripts/provide-nginx.sh $(CACHE)/bench/venv/bin
	@PATH="$(BENCH_PATH)" python3 tests/bench/bench.py $(if $(DATA),--data "$(DATA)") $(if $(ROWS),--rows $(ROWS)) \
		$(if $(SCALE),--scale $(SCALE)) $(if $(REPEATS),--repeats $(REPEATS))
