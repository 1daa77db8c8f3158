#!/usr/bin/env bash
# Puts an `nginx` in FOLDER. Debian's package is only unpacked, because installing it would start a server on port 80.
set -euo pipefail

folder=${1:?usage: provide-nginx.sh FOLDER}
mkdir -p "$folder"
cd "$folder"
[ ! -x nginx ] || exit 0
if installed=$(PATH=$PATH:/usr/sbin command -v nginx); then
  exec ln -sf "$installed" nginx
elif ! command -v apt-get >/dev/null; then
  echo "The tests need nginx: install it, and try again" >&2
  exit 1
fi
apt-get download -qq nginx 2>/dev/null || { apt-get update -qq && apt-get download -qq nginx; }
dpkg-deb --fsys-tarfile nginx_*.deb | tar -x --strip-components 3 ./usr/sbin/nginx
rm nginx_*.deb
