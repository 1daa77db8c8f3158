#!/bin/sh
# Provides the Debian programs that the benchmarks compare with, if they are missing.
set -eu
missing=
for program in jq wrk zstd; do
    command -v "$program" >/dev/null || missing="$missing $program"
done
[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null || [ "$(id -u)" != 0 ]; then
    echo "make bench needs:$missing. Install them, or run it as root on Debian." >&2
    exit 1
fi

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >&2
