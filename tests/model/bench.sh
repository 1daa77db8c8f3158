#!/bin/sh
# bench.sh ENDPOINT [ARGUMENT...]: runs bench.py with a collector, and with a proxy in front of that model.
set -eu
cd "$(dirname "$0")"
. ../../examples/model/servers.sh

start_prober "$1"
shift
python3 bench.py "$@"
