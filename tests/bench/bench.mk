# The performance targets. See docs/performance.md.
# The venv is empty: it gives operators a `python3` with no version manager's shim in front of it.
BENCH_PATH = $(BIN):$(CACHE)/bench/venv/bin:$$PATH

$(CACHE)/bench/venv/bin/python3:
	python3 -m venv --without-pip $(CACHE)/bench/venv

# They take a while to install, so only the rows that need them do.
WARM_TOOLS := $(CACHE)/bench/warm-$(firstword $(shell cksum tests/bench/warm/requirements.txt))
NEEDED_WARM_TOOLS = $(if $(filter decorator pandas splink spacy merges displaced,$(or $(ROWS),pandas)),$(WARM_TOOLS)/ready)
NEEDED_DBT_TOOLS = $(if $(filter jaffle dbt,$(or $(ROWS),dbt)),$(DBT_TOOLS)/ready)

$(WARM_TOOLS)/ready:
	@scripts/ensure-tools.sh test
	python3 -m venv $(WARM_TOOLS)
	$(WARM_TOOLS)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: -r tests/bench/warm/requirements.txt
	touch $@

.PHONY: bench
bench: build $(CACHE)/bench/venv/bin/python3 $(NEEDED_WARM_TOOLS) $(NEEDED_DBT_TOOLS) ## Measure the performance targets (DATA=folder ROWS="proxy store" SCALE=0.01)
	@tests/bench/debian-tools.sh
	@scripts/provide-nginx.sh $(CACHE)/bench/venv/bin
	@PATH="$(BENCH_PATH)" DBT_TOOLS="$(DBT_TOOLS)" BENCH_WARM_PYTHON=$(WARM_TOOLS)/bin/python3 python3 tests/bench/bench.py \
		$(if $(DATA),--data "$(DATA)") $(if $(ROWS),--rows $(ROWS)) $(if $(SCALE),--scale $(SCALE)) $(if $(REPEATS),--repeats $(REPEATS))
