#!/usr/bin/env bash
# Checks the installed wheel from a folder outside the checkout, where nothing that the wheel lacks can be imported.
set -euo pipefail

cache=${1:?usage: test-installed.sh CACHE [PYTEST_ARGUMENT...]}
shift
export CHECKOUT=$PWD
outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT
cp -r python/tests ruff.toml "$outside"
cd "$outside"

ruff check --no-cache --config ruff.toml --target-version py310 "$(python -c 'import prober; print(prober.__path__[0])')"
mypy --strict --ignore-missing-imports --cache-dir "$cache/mypy/wheel" --package prober
pytest --quiet --tb=short -p no:cacheprovider tests "$@"
[ $# -gt 0 ] || PYTHONPATH=$OLDER_DUCKDB pytest --quiet --tb=short -p no:cacheprovider tests/test_sql*.py
