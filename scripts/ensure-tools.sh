#!/usr/bin/env bash
# Installs what building or testing needs, where apt and the right to use it allow. Otherwise says what to install.
set -euo pipefail

missing=()
need() { command -v "$1" >/dev/null || missing+=("$2"); }
has_libclang() {
  [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname -s)" = Darwin ] ||
    compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null || compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

case ${1:?usage: ensure-tools.sh build|test} in
  build)
    command -v cargo >/dev/null || { echo "Prober needs Rust 1.90 or later: install it with rustup" >&2; exit 1; }
    need "${CXX:-c++}" g++
    need python3 python3
    has_libclang || missing+=(libclang-dev)
    ;;
  test)
    need jq jq
    need openssl openssl
    need strace strace
    python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    ;;
esac
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo -n)
if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
  echo "Installing ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
else
  echo "Some tools are missing. Install them and try again; on Debian or Ubuntu: sudo apt-get install ${missing[*]}" >&2
  exit 1
fi
