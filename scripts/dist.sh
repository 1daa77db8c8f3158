#!/usr/bin/env bash
# Packs the programs, with the manual and the examples, into dist/NAME.tar.gz.
set -euo pipefail

bin=${1:?usage: dist.sh BIN NAME PROGRAM...} name=$2
shift 2
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

mkdir -p "$stage/$name/bin" dist
for program in "$@"; do install -s -m 755 "$bin/$program" "$stage/$name/bin/"; done
tar -c --exclude=.prober --exclude=__pycache__ LICENSE README.md deploy docs examples proto/prober | tar -x -C "$stage/$name"
tar -czf "dist/$name.tar.gz" -C "$stage" "$name"
(cd dist && shasum -a 256 "$name.tar.gz" >"$name.tar.gz.sha256")
echo "dist/$name.tar.gz"
