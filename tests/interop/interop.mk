# Prober against the outside tools that it is meant to fit. See docs/observability.md, docs/api.md and docs/deploy.md.
INTEROP_PINS := $(addprefix tests/interop/,install.sh requirements.txt package.json)
INTEROP_TOOLS := $(CACHE)/interop-$(firstword $(shell cat $(INTEROP_PINS) | cksum))
INTEROP_PHOENIX := $(CACHE)/phoenix-$(firstword $(shell cksum tests/interop/phoenix.txt))
INTEROP_PYTEST = env BIN="$(BIN)" PYTHONDONTWRITEBYTECODE=1 $(INTEROP_TOOLS)/bin/pytest -q --tb=short -p no:cacheprovider

$(INTEROP_TOOLS)/ready:
	bash tests/interop/install.sh $(INTEROP_TOOLS)
	touch $@

$(INTEROP_PHOENIX)/ready:
	python3 -m venv --clear $(INTEROP_PHOENIX)
	$(INTEROP_PHOENIX)/bin/pip install --quiet --disable-pip-version-check --no-compile -r tests/interop/phoenix.txt
	touch $@

.PHONY: api-examples interop interop-phoenix
api-examples: build
	cargo build --release --locked --workspace --examples

interop: api-examples $(INTEROP_TOOLS)/ready ## Test against Prometheus, buf, grpcio, OpenLineage, kustomize and more
	$(INTEROP_PYTEST) tests/interop $(ARGS)

# Phoenix binds every interface, so it gets a network of its own with nothing but loopback.
interop-phoenix: build $(INTEROP_TOOLS)/ready $(INTEROP_PHOENIX)/ready ## Send traces to Arize Phoenix (SCREENSHOT=file.png)
	PHOENIX=$(INTEROP_PHOENIX)/bin/phoenix SCREENSHOT="$(abspath $(SCREENSHOT))" \
		unshare --net --map-root-user sh -c 'ip link set lo up && exec "$$@"' - \
		$(INTEROP_PYTEST) tests/interop/check_phoenix.py
