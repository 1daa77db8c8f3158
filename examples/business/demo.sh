#!/bin/sh
# Runs the pipeline on the made-up pages, picks a wrong listing, and asks where it came from. Needs `prober` on PATH.
set -eu
cd "$(dirname "$0")"

say() { printf '\n%s\n' "$*"; }
show() {
    printf '$ %s\n' "$1"
    eval "$1"
}

say "1. Seven programs turn six made-up web pages into business listings."
show 'prober run'

say "2. One listing has a town for its name, and no phone. Why is it there?"
show 'prober why score "SAMPLE CITY"'

say "3. The three extractors all read one segment. It starts at the town, not at the shop."
show 'prober why score "SAMPLE CITY" --back-to segment'

say "4. The page's segments show the fault: segment.py cut Placeholder Boots in two at a subheading."
show 'prober records segment texas-stores'

say "Ask your own questions in $PWD, such as: prober why score Lorem --kind all"
