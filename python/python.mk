# The wheel, and its tests. See docs/python.md.
PYTHON_TOOLS := $(CACHE)/python-$(firstword $(shell cksum python/requirements.txt))
DBT_TOOLS := $(CACHE)/dbt-$(firstword $(shell cksum python/dbt-requirements.txt))
# The latest that Python 3.10 can have.
OLDER_DUCKDB := $(CACHE)/duckdb-1.5.6
WHEELS := $(CARGO_TARGET_DIR)/wheels
WHEEL = $(WHEELS)/prober_provenance-*.whl
INSTALL_WHEEL = install --quiet --disable-pip-version-check --no-index --no-deps --force-reinstall $(WHEEL)

$(PYTHON_TOOLS)/ready:
	@scripts/ensure-tools.sh test
	python3 -m venv $(PYTHON_TOOLS)
	$(PYTHON_TOOLS)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: -r python/requirements.txt
	touch $@

$(DBT_TOOLS)/ready:
	@scripts/ensure-tools.sh test
	python3 -m venv $(DBT_TOOLS)
	$(DBT_TOOLS)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: -r python/dbt-requirements.txt
	touch $@

$(OLDER_DUCKDB)/ready: | $(PYTHON_TOOLS)/ready
	$(PYTHON_TOOLS)/bin/pip install --quiet --disable-pip-version-check --only-binary :all: --upgrade \
		--target $(OLDER_DUCKDB) $(subst -,==,$(notdir $(OLDER_DUCKDB)))
	touch $@

.PHONY: programs-folder wheel test-python
programs-folder:
	@echo "$(BIN)"

wheel: build $(PYTHON_TOOLS)/ready
	rm -rf "$(WHEELS)"
	PROBER_PROGRAMS="$(BIN)" $(PYTHON_TOOLS)/bin/hatchling build --target wheel --directory "$(WHEELS)"

test-python: wheel $(DBT_TOOLS)/ready $(OLDER_DUCKDB)/ready ## Install the wheel, and run pytest, ruff and mypy on it outside the checkout (ARGS="-k client")
	@scripts/ensure-tools.sh postgres
	$(PYTHON_TOOLS)/bin/pip $(INSTALL_WHEEL)
	PATH="$(PYTHON_TOOLS)/bin:$$PATH" DBT_TOOLS="$(DBT_TOOLS)" OLDER_DUCKDB="$(OLDER_DUCKDB)" WHEEL="$$(echo $(WHEEL))" \
		python/test-installed.sh $(CACHE) $(ARGS)
