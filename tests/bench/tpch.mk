# TPC-H, beside SmokedDuck. See docs/sql.md. SmokedDuck has wheels only for Python 3.11, and a DuckDB of its own inside.
SMOKEDDUCK_PYTHON ?= python3.11
TPCH_TOOLS := $(CACHE)/bench/tpch-$(firstword $(shell cksum tests/bench/tpch/requirements.txt))

$(TPCH_TOOLS)/ready:
	$(SMOKEDDUCK_PYTHON) -m venv $(TPCH_TOOLS)
	$(TPCH_TOOLS)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: -r tests/bench/tpch/requirements.txt
	touch $@

.PHONY: bench-tpch
bench-tpch: wheel $(TPCH_TOOLS)/ready ## Explain the first row of each TPC-H query, beside SmokedDuck (SCALE=0.1 QUERIES="3 17")
	$(PYTHON_TOOLS)/bin/pip $(INSTALL_WHEEL)
	@PATH="$(PYTHON_TOOLS)/bin:$$PATH" python tests/bench/tpch_rows.py --tools $(TPCH_TOOLS)/bin \
		$(if $(SCALE),--scale $(SCALE)) $(if $(QUERIES),--queries $(QUERIES)) $(if $(REPEATS),--repeats $(REPEATS))
