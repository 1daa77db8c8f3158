//! What a file may declare or expand to. A file past one of these is refused before the memory is taken.

const MIB: u64 = 1 << 20;

/// One row as JSON, and one row or one shared string as a workbook's XML.
pub const ROW_BYTES: u64 = 64 * MIB;
/// Levels of a Parquet schema, of its metadata, and of a workbook's XML. A Parquet list takes two.
pub const NESTING: usize = 64;

/// A Parquet file's footer, and the paths of all its columns together.
pub const FOOTER_BYTES: u64 = 64 * MIB;
/// Columns and groups of columns in a Parquet schema, and entries of its key-value metadata.
pub const SCHEMA_ENTRIES: u64 = 50_000;
/// Rows of a Parquet file. Runs of equal values take no space, so a file's size does not bound them.
pub const PARQUET_ROWS: u64 = 1_000_000_000;
/// One Parquet page, compressed or not.
pub const PAGE_BYTES: u64 = 256 * MIB;
/// The pages that are open at once, which are a dictionary and a data page for each column.
pub const OPEN_PAGES_BYTES: u64 = 1024 * MIB;
/// Digits of a decimal. Arrow's widest has 76.
pub const DECIMAL_DIGITS: usize = 300;
/// The categories of one column that are kept with its schema. A subset of a column with more has those that it uses.
pub const CATEGORY_BYTES: usize = 64 << 10;
/// The values that the Parquet writer holds before it writes them as a row group.
pub const ROW_GROUP_BYTES: u64 = 32 * MIB;

/// Files in a workbook's archive.
pub const WORKBOOK_PARTS: usize = 10_000;
/// All parts of a workbook, uncompressed.
pub const WORKBOOK_BYTES: u64 = 2048 * MIB;
/// How many times its own size a workbook may expand to. Real ones expand about 10 times.
pub const EXPANSION: u64 = 200;
/// What any workbook may expand to, however small it is.
pub const FREE_EXPANSION_BYTES: u64 = 64 * MIB;
/// The memory that a workbook's shared strings may take, and likewise its styles. Neither can be streamed.
pub const HELD_PART_BYTES: u64 = 512 * MIB;
/// Rows of a sheet, as in Excel.
pub const SHEET_ROWS: u32 = 1 << 20;
/// Columns of a sheet, as in Excel.
pub const SHEET_COLUMNS: u32 = 1 << 14;
/// Records of a sheet times its columns. Empty cells take no space in the file, but do in a record.
pub const SHEET_CELLS: u64 = 200_000_000;
/// The header of a sheet and the rows above it.
pub const HEADER_BYTES: u64 = 4 * MIB;

/// A limit in bytes as a message gives it.
pub(crate) fn in_mib(bytes: u64) -> String {
    format!("{} MiB", bytes / MIB)
}
