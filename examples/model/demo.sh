#!/bin/sh
# demo.sh [ENDPOINT [MODEL]]: extracts listings from made-up documents, and asks where two phone numbers came from.
# Needs Prober's programs on PATH, and Python with `openai`. Without an ENDPOINT it uses a stand-in, which is no model.
set -eu
cd "$(dirname "$0")"
. ./servers.sh

say() { printf '\n%s\n' "$*"; }
show() {
    printf '$ %s\n' "$1"
    eval "$1"
}
# Prints the position of the first reply that gave this phone, if there is one.
reply_with() {
    prober records model --where "has(r.parsed) && has(r.parsed.phone) && r.parsed.phone == '$1'" 2>/dev/null |
        sed -n '1s/ .*//p'
}

endpoint=${1:-} model=${2:-any}
if [ -z "$endpoint" ]; then
    say "No endpoint was given, so stand_in.py answers. It is not a model: it follows a rule, and chance."
    start stand-in python3 stand_in.py
    endpoint=$url
fi
start_prober "$endpoint"

say "1. Four made-up documents. Two of them have no phone number."
show 'cat documents.txt'

say "2. The extraction calls $endpoint through the proxy, with one example in its prompt."
# The replies are a matter of chance, so they may not show both cases at the first try.
replies=0
for _ in 1 2 3 4 5; do
    show "python3 extract.py $model < documents.txt"
    replies=$((replies + $(wc -l <documents.txt)))
    wait_for_replies "$replies"
    leaked=$(reply_with 555-0199) correct=$(reply_with 555-0142)
    if [ -n "$leaked" ] && [ -n "$correct" ]; then break; fi
done

if [ -n "$leaked" ]; then
    say "3. A reply gives 555-0199, which is in no document. Where did that come from?"
    show "prober why $leaked --on parsed.phone"
else
    say "3. No reply gave the example's phone, so there is no leak to trace."
fi

if [ -n "$correct" ]; then
    say "4. By contrast, 555-0142 is right. Which sentence did it come from?"
    show "prober why $correct --on parsed.phone --within=sentences"
else
    say "4. No reply gave 555-0142, so there is no correct value to trace."
fi
