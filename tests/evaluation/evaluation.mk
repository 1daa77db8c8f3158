# The paper's evaluation, and the cost of a search. See docs/evaluation.md and docs/search-cost.md.
EVALUATION_VENV := $(CACHE)/evaluation-$(firstword $(shell cksum tests/evaluation/requirements.txt))
EVALUATION_PYTHON = PATH="$(BIN):$$PATH" PYTHONPATH=examples/business:examples/iterative MPLBACKEND=agg \
	$(EVALUATION_VENV)/bin/python -W "ignore:pkg_resources is deprecated"

$(EVALUATION_VENV)/ready:
	python3 -m venv $(EVALUATION_VENV)
	$(EVALUATION_VENV)/bin/pip install --quiet --disable-pip-version-check -r tests/evaluation/requirements.txt
	touch $@

.PHONY: evaluate bench-search bench-chance bench-within
evaluate: build $(EVALUATION_VENV)/ready ## Rerun the paper's evaluation and redraw its plots (DATA=folder)
	@test -n "$(DATA)" || { echo "set DATA to the folder that docs/evaluation.md describes" >&2; exit 2; }
	@$(EVALUATION_PYTHON) tests/evaluation/evaluate.py --data "$(DATA)" --plots docs/plots $(ARGS)

bench-search: build $(EVALUATION_VENV)/ready ## Count executions beside picire and the paper (DATA=folder)
	@$(EVALUATION_PYTHON) tests/evaluation/search_cost.py $(if $(DATA),--data "$(DATA)") $(ARGS)

bench-chance: build $(EVALUATION_VENV)/ready ## Count executions beside git-bayesect, where an operator answers by chance
	@$(EVALUATION_PYTHON) tests/evaluation/chance_cost.py $(ARGS)

bench-within: build $(EVALUATION_VENV)/ready ## Reduce real pages with --within, beside picire (DATA=folder)
	@test -n "$(DATA)" || { echo "set DATA to the folder that docs/evaluation.md describes" >&2; exit 2; }
	@$(EVALUATION_PYTHON) tests/evaluation/within_cost.py --data "$(DATA)" $(ARGS)
