#!/usr/bin/env bash
# An endless pipeline over a made-up request log, and a user who keeps asking about it.
set -euo pipefail
export PROBER_RUN=live-$EPOCHSECONDS

requests() {
  local pages=(/ /cart /checkout /search) number=0
  while sleep 0.1; do
    number=$((number + 1))
    echo "request=$number page=${pages[RANDOM % 4]} status=$((number % 5 ? 200 : 503))"
  done
}

questions() {
  local position=1
  while sleep 2; do
    if prober why "pages:$position"; then position=$((position + 1)); fi
  done
}

questions &
requests |
  prober-sidecar wrap --operator errors --input requests --replay --metrics "$METRICS_ADDRESS" \
    -- grep --line-buffered status=5 |
  prober-sidecar wrap --operator pages --input errors --replay \
    -- sed --unbuffered 's/ status=.*//' >/dev/null
