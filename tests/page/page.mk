# The page, in real Chromium. Node.js is needed only for these targets. See docs/page.md.
PAGE_TOOLS := $(CACHE)/page-$(firstword $(shell cksum tests/page/package.json))
PAGE_PRETTIER = $(PAGE_TOOLS)/node_modules/.bin/prettier --print-width 120 --log-level warn \
	collector/page tests/page '!collector/page/vendor/dagre.js'
PAGE_DAGRE := $(PAGE_TOOLS)/node_modules/@dagrejs/dagre
PAGE_VENDORED = sed '/^\/\/. sourceMappingURL/d; s/dagre.esm.js.LEGAL.txt/dagre.LICENSE.txt/' $(PAGE_DAGRE)/dist/dagre.esm.js
PAGE_NODE = PATH="$(BIN):$$PATH" PAGE_TOOLS="$(PAGE_TOOLS)" node

$(PAGE_TOOLS)/ready:
	mkdir -p $(PAGE_TOOLS)
	cp tests/page/package.json $(PAGE_TOOLS)/
	cd $(PAGE_TOOLS) && npm install --silent --no-audit --no-fund --ignore-scripts
	touch $@

.PHONY: page-browser check-page format-page vendor-page test-page bench-page
page-browser:
	@test -n "$$CHROMIUM" || command -v chromium >/dev/null || \
		{ apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium; } || \
		{ echo "install Chromium, or set CHROMIUM to its program" >&2; exit 1; }

check-page: $(PAGE_TOOLS)/ready ## Check the page's types, format and vendored library
	$(PAGE_TOOLS)/node_modules/.bin/tsc -p collector/page
	$(PAGE_PRETTIER) --check
	$(PAGE_VENDORED) | cmp - collector/page/vendor/dagre.js

format-page: $(PAGE_TOOLS)/ready ## Format the page and its tests
	$(PAGE_PRETTIER) --write

vendor-page: $(PAGE_TOOLS)/ready ## Copy in the version of dagre that tests/page/package.json pins
	$(PAGE_VENDORED) > collector/page/vendor/dagre.js
	cp $(PAGE_DAGRE)/LICENSE collector/page/vendor/dagre.LICENSE.txt

test-page: build check-page page-browser ## Test the page in Chromium
	$(PAGE_NODE) --test --test-concurrency=1 --test-reporter=spec tests/page/*.test.mjs

bench-page: build $(PAGE_TOOLS)/ready page-browser ## Time the page's table on a million records
	$(PAGE_NODE) tests/page/bench.mjs
