#!/usr/bin/env bash
# Writes a collector's tokens.toml into a new folder, with a random token for each usual role in ROLE.token.
set -euo pipefail
folder=${1:?usage: make-tokens.sh DIR}
umask 077
mkdir -- "$folder" # fails rather than replace tokens that are in use

role() {
  local token
  token=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
  echo "$token" >"$folder/$1.token"
  printf '[[tokens]]\nname = "%s"\ntoken = "%s"\nrights = [%s]\npipelines = ["*"]\n\n' "$1" "$token" "$2"
}

{
  role capture '"capture"'
  role ask '"read", "replay"'
  role metrics '' # reading /metrics takes no right
  role admin '"admin"'
} >"$folder/tokens.toml"
