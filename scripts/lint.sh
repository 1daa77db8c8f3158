#!/usr/bin/env bash
# Checks the Python and the protos. `make lint` puts the tools on PATH.
set -euo pipefail

cache=${1:?usage: lint.sh CACHE PYTHON} python=${2:?the Python that has python/requirements.txt}
ruff check --no-cache .
ruff format --no-cache --check .
# Each folder is a set of programs of its own, whose modules may share names with another's.
for folder in $(find examples deploy -name '*.py' -printf '%h\n' | sort -u); do
  MYPYPATH=python mypy --strict --ignore-missing-imports --follow-imports silent --no-error-summary \
    --cache-dir "$cache/mypy/$folder" "$folder"/*.py
done
mypy --strict --ignore-missing-imports --no-error-summary --cache-dir "$cache/mypy/python" --python-executable "$python" python/prober
buf lint proto
buf format --diff --exit-code proto

# Whatever was built on the released protos must keep working.
released=c06ffe917a777c791b3ab666d35b6f721347a2bc
if ! git cat-file -e "$released:proto"; then
  echo "Cannot compare the protos with the released commit $released." >&2
  echo "Run this in a Git clone that has it; in a shallow one, run \`git fetch --unshallow\` first." >&2
  exit 1
fi
against=$(mktemp -d)
trap 'rm -rf "$against"' EXIT
git archive "$released:proto" | tar -x -C "$against"
buf breaking proto --against "$against"
