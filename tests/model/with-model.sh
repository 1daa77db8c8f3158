#!/bin/sh
# with-model.sh LLAMA_SERVER GGUF SCRIPT [ARGUMENT...]: serves the model, and runs the script with its URL first.
set -eu
server=$1 weights=$2 script=$3
shift 3
. "$(dirname "$0")/../../examples/model/servers.sh"

# Each slot remembers a prompt, which saves time since a search samples the same few prompts many times.
start llama env MKL_NUM_THREADS=1 "$server" --model "$weights" --host 127.0.0.1 --port 0 --offline --no-webui \
    --threads 1 --flash-attn on --parallel 32 --ctx-size 8192 --slot-prompt-similarity 0.99 --cache-ram 0
"$script" "$url" "$@"
