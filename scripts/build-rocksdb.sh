#!/usr/bin/env bash
# Compiles the RocksDB sources that librocksdb-sys bundles into DIR/librocksdb.a.
# A few unity files parse the headers once each, which is about five times quicker than the crate's own build.
set -euo pipefail

destination=${1:?usage: build-rocksdb.sh DIR}
units=6
sources=${ROCKSDB_SOURCES:-$(cargo metadata --format-version 1 --locked | python3 -c '
import json, os, sys
packages = json.load(sys.stdin)["packages"]
print(next(os.path.dirname(p["manifest_path"]) for p in packages if p["name"] == "librocksdb-sys"))')}

# The defines of the crate's build.rs. No compression library: the store compresses its own blocks.
flags=(-std=c++20 -O2 -fPIC -w -ffunction-sections -fdata-sections -include cstdint
  -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX
  -I"$sources" -I"$sources/rocksdb" -I"$sources/rocksdb/include"
  -I"$sources/rocksdb/third-party/gtest-1.8.1/fused-src")
case $(uname -s) in
  Linux) flags+=(-DOS_LINUX -DROCKSDB_SCHED_GETCPU_PRESENT -DROCKSDB_AUXV_GETAUXVAL_PRESENT
    -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT) ;;
  Darwin) flags+=(-DOS_MACOSX) ;;
esac
[ "$(uname -m)" != x86_64 ] || flags+=(-msse4.2 -mpclmul) # checksums in hardware

mkdir -p "$destination"
scratch=$(mktemp -d "$destination/build.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

grep -v -e '^util/build_version.cc$' -e '^$' "$sources/rocksdb_lib_sources.txt" | sed 's/.*/#include "&"/' >includes
split -l $(($(wc -l <includes) / units + 1)) includes unit_
for unit in unit_*; do mv "$unit" "$unit.cc"; done
cp "$sources/build_version.cc" .

echo "Compiling RocksDB into $destination (once; a few minutes)" >&2
printf '%s\n' ./*.cc | xargs -P "$(getconf _NPROCESSORS_ONLN)" -n 1 "${CXX:-c++}" "${flags[@]}" -c
ar crs librocksdb.a ./*.o
mv librocksdb.a "$destination/"
