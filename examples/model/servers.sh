# Source this to start servers on free loopback ports. They end with the script, and their folder is removed.
scratch=$(mktemp -d)
started=

stop_servers() {
    # The latest first, so that the proxy still has a collector to deliver to.
    for pid in $started; do
        kill "$pid" 2>/dev/null || true
        wait "$pid" 2>/dev/null || true
    done
    rm -rf "$scratch"
}
trap stop_servers EXIT
trap 'exit 1' HUP INT PIPE TERM

# start NAME COMMAND...: waits until the command says where it listens, and sets `url` to that.
start() {
    log=$scratch/$1.log
    shift
    : >"$log"
    "$@" >>"$log" 2>&1 &
    started="$! $started"
    until url=$(sed -n 's|.*listening on \(http://[^ ]*\).*|\1|p' "$log" | grep -m 1 .); do
        kill -0 $! 2>/dev/null || { cat "$log" >&2; exit 1; }
        sleep 0.05
    done
}

# start_prober ENDPOINT [FLAG...]: puts a proxy in front of a model, and points `prober` and OpenAI's client at it.
start_prober() {
    start collector prober-collector --data "$scratch/store" --listen 127.0.0.1:0 --http 127.0.0.1:0
    export PROBER_COLLECTOR="$url" PROBER_PIPELINE=listings OPENAI_API_KEY="${OPENAI_API_KEY:-none}"
    # The proxy stores no credential, so replays need their own.
    start proxy env PROBER_REPLAY_HEADER="Authorization: Bearer $OPENAI_API_KEY" \
        prober-sidecar proxy --input prompt --operator model --replay --rewrite-host \
        --listen 127.0.0.1:0 --spool "$scratch/spool" --upstream "$@"
    export OPENAI_BASE_URL="$url/v1"
}

# wait_for_replies COUNT: the proxy delivers its records a moment after it has passed a reply on.
wait_for_replies() {
    for _ in $(seq 300); do
        if prober records "model:$1" >/dev/null 2>&1; then return; fi
        sleep 0.1
    done
    echo "The collector did not get $1 replies. The proxy's log:" >&2
    cat "$scratch/proxy.log" >&2
    exit 1
}
