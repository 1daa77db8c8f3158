#!/usr/bin/env bash
# Checks the Python and the protos. `make lint` puts the tools on PATH.
set -euo pipefail

cache=${1:?usage: lint.sh CACHE}
ruff check --no-cache .
ruff format --no-cache --check .
# Each folder is a set of programs of its own, whose modules may share names with another's.
for folder in $(find examples deploy -name '*.py' -printf '%h\n' | sort -u); do
  mypy --strict --ignore-missing-imports --no-error-summary --cache-dir "$cache/mypy/$folder" "$folder"/*.py
done
buf lint proto
buf format --diff --exit-code proto
