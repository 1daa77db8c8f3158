#!/bin/sh
# Provides the Debian programs that the benchmarks compare with, if they are missing. usage: debian-tools.sh FOLDER
set -eu
missing=
for program in jq nginx wrk zstd; do
    command -v "$program" >/dev/null || missing="$missing $program"
done
[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null || [ "$(id -u)" != 0 ]; then
    echo "make bench needs:$missing. Install them, or run it as root on Debian." >&2
    exit 1
fi

apt-get update -qq
for program in $missing; do
    if [ "$program" = nginx ]; then
        # Unpacked, because installing it would start a web server on port 80.
        mkdir -p "$1"
        (cd "$1" && apt-get download -qq nginx && dpkg-deb -x nginx_*.deb . && rm nginx_*.deb)
    else
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$program"
    fi
done >&2
