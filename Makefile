# `make demo` and `make test` each do all their own set-up. `make help` lists the rest.
SHELL := bash
.SHELLFLAGS := -eo pipefail -c
.DEFAULT_GOAL := build

CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/prober
PREFIX ?= $(HOME)/.local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PROGRAMS := prober prober-collector prober-sidecar
ACCEPTANCE ?= ../shared/acceptance/check
ACCEPTANCE_GROUPS ?= basics kinds cost trust files scale questions within

export CARGO_TARGET_DIR ?= $(CACHE)/target
BIN := $(CARGO_TARGET_DIR)/release
export PYTHONDONTWRITEBYTECODE := 1

# Plain `cargo build` works too, but takes five times as long over RocksDB.
ROCKSDB_VERSION := $(shell sed -n '/^name = "librocksdb-sys"/{n;s/version = "\(.*\)"/\1/p;}' Cargo.lock)
export ROCKSDB_LIB_DIR := $(CACHE)/rocksdb-$(ROCKSDB_VERSION)
export ROCKSDB_STATIC := 1

TEST_TOOLS := $(CACHE)/test-$(firstword $(shell cksum tests/requirements.txt))
LINT_TOOLS := $(CACHE)/lint-$(firstword $(shell cksum scripts/lint-requirements.txt))

include python/python.mk

.PHONY: build tools demo test test-rust acceptance lint install dist help

tools:
	@scripts/ensure-tools.sh build

$(ROCKSDB_LIB_DIR)/librocksdb.a: | tools
	scripts/build-rocksdb.sh $(ROCKSDB_LIB_DIR)

build: $(ROCKSDB_LIB_DIR)/librocksdb.a | tools ## Build the three programs
	cargo build --release --locked --workspace

demo: build ## Run the Business example and explain a wrong record
	@PATH="$(BIN):$$PATH" examples/business/demo.sh

$(TEST_TOOLS)/ready: | tools
	@scripts/ensure-tools.sh test
	python3 -m venv $(TEST_TOOLS)
	$(TEST_TOOLS)/bin/pip install --quiet --disable-pip-version-check -r tests/requirements.txt
	touch $@

test: test-rust test-python acceptance ## Run the unit, property and end-to-end tests

test-rust: build $(TEST_TOOLS)/ready
	@scripts/ensure-tools.sh test
	@scripts/provide-nginx.sh $(TEST_TOOLS)/bin
	PATH="$(TEST_TOOLS)/bin:$$PATH" cargo test --release --locked --workspace --no-fail-fast

# An outside suite that drives `prober` and compares it with brute force. It is not part of the project.
acceptance: build $(TEST_TOOLS)/ready
	@if [ ! -f "$(ACCEPTANCE)" ]; then echo "No acceptance suite at $(ACCEPTANCE), so none was run"; exit 0; fi; \
	for group in $(ACCEPTANCE_GROUPS); do PROBER_BIN="$(BIN)/prober" $(TEST_TOOLS)/bin/python "$(ACCEPTANCE)" $$group; done

$(LINT_TOOLS)/ready: | tools
	@scripts/ensure-tools.sh test
	python3 -m venv $(LINT_TOOLS)
	$(LINT_TOOLS)/bin/pip install --quiet --disable-pip-version-check -r scripts/lint-requirements.txt
	npm install --silent --no-audit --no-fund --no-save --prefix $(LINT_TOOLS) @bufbuild/buf@1.75.0
	touch $@

lint: $(ROCKSDB_LIB_DIR)/librocksdb.a $(LINT_TOOLS)/ready $(PYTHON_TOOLS)/ready check-page ## Run the formatters' checks, linters and type checkers
	cargo fmt --all --check
	cargo clippy --release --locked --workspace --all-targets -- -D warnings
	PATH="$(LINT_TOOLS)/bin:$(LINT_TOOLS)/node_modules/.bin:$$PATH" scripts/lint.sh $(CACHE) $(PYTHON_TOOLS)/bin/python

install: build ## Copy the programs to PREFIX/bin (default ~/.local)
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install -m 755 $(addprefix $(BIN)/,$(PROGRAMS)) "$(DESTDIR)$(PREFIX)/bin"

dist: build wheel ## Pack a release archive and the Python wheel into dist/
	scripts/dist.sh $(BIN) prober-$(VERSION)-$$(uname -m)-$$(uname -s | tr A-Z a-z) $(PROGRAMS)
	@cp $(WHEEL) dist/ && ls dist/*.whl

help: ## List these targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | sort | expand -t 18

include $(wildcard tests/*/*.mk)
