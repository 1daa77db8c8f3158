#!/usr/bin/env bash
# Installs what building or testing needs, where apt and the right to use it allow. Otherwise says what to install.
set -euo pipefail

missing=()
need() { command -v "$1" >/dev/null || missing+=("$2"); }
has_libclang() {
  [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname -s)" = Darwin ] ||
    compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null || compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

case ${1:?usage: ensure-tools.sh build|test|postgres} in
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
  postgres)
    compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || need initdb postgresql
    ;;
esac
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo -n)
if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
  echo "Installing ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq
  if [ "$1" = postgres ]; then
    # Debian would otherwise make a database and start a server for it. The tests start their own.
    setting=/etc/postgresql-common/createcluster.d/prober.conf
    echo 'create_main_cluster = false' | "${as_root[@]}" install -D -m 644 /dev/stdin $setting
    trap '"${as_root[@]}" rm $setting' EXIT
  fi
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
else
  echo "Some tools are missing. Install them and try again; on Debian or Ubuntu: sudo apt-get install ${missing[*]}" >&2
  exit 1
fi
