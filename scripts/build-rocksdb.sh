#!/usr/bin/env bash
# Compiles the RocksDB sources that librocksdb-sys bundles into DIR/librocksdb.a.
# A few unity files parse the headers once each, and only what the store spends time in is fully optimised. That is
# many times quicker than the crate's own build.
set -euo pipefail

destination=${1:?usage: build-rocksdb.sh DIR}
sources=${ROCKSDB_SOURCES:-$(cargo metadata --format-version 1 --locked | python3 -c '
import json, os, sys
packages = json.load(sys.stdin)["packages"]
print(next(os.path.dirname(p["manifest_path"]) for p in packages if p["name"] == "librocksdb-sys"))')}

# The defines of the crate's build.rs. No compression library: the store compresses its own blocks.
flags=(-std=c++20 -fPIC -w -ffunction-sections -fdata-sections -include cstdint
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

per_key='^(util|memtable|memory|port)/|^table/(block_based/(block|block_builder|block_based_table_(builder|iterator)|filter_policy|full_filter_block)|(compaction_)?merging_iterator|format)\.cc|^db/(builder|db_iter|dbformat|log_writer|memtable|write_batch|compaction/compaction_(iterator|outputs))\.cc'
# The C interface names these, but the store never calls it there, so the linker drops those references.
unused='^utilities/(backup|blob_db|persistent_cache|simulator_cache|sorted_run_builder)/|^utilities/transactions/[^s]|^tools/'

grep -Ev "^util/build_version.cc$|^$|$unused" "$sources/rocksdb_lib_sources.txt" >all
# Makes COUNT unity files of the sources on stdin. Each is named by the level of optimisation that it gets.
unite() {
  sed 's/.*/#include "&"/' >includes
  split -l $(($(wc -l <includes) / $2 + 1)) includes "$1_"
  for unit in "$1"_*; do mv "$unit" "$unit.cc"; done
}
grep -E "$per_key" all | unite O2 1
grep -Ev "$per_key" all | unite O1 5
cp "$sources/build_version.cc" O1_version.cc

echo "Compiling RocksDB into $destination (once; a few minutes)" >&2
for unit in O2_*.cc O1_*.cc; do echo "-${unit%%_*} $unit"; done |
  xargs -P "$(getconf _NPROCESSORS_ONLN)" -L 1 "${CXX:-c++}" "${flags[@]}" -c
ar crs librocksdb.a ./*.o
mv librocksdb.a "$destination/"
