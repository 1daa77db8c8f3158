//! Finds the items of a JSON array, or else each of a series of JSON values, and puts each on one line.

use std::mem;

use super::held::Held;

/// The schema of a stream that is no array. An array has none.
pub const SERIES: &[u8] = b"series";

#[derive(Debug, Default)]
pub(super) struct Items {
    /// Known from the first value.
    is_series: Option<bool>,
    is_in_array: bool,
    item: Held,
    /// How many lines had ended when the item began.
    lines_above: u64,
    lines: u64,
    depth: usize,
    text: Text,
    /// Spaces at the start of a line are only layout.
    is_indent: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Text {
    #[default]
    Outside,
    Inside,
    AfterBackslash,
}

impl Items {
    /// Calls `each` with an item, if it is not too large, and the line on which it starts.
    pub(super) fn push(&mut self, bytes: &[u8], each: &mut impl FnMut(Option<&[u8]>, u64)) {
        for &byte in bytes {
            match (self.text, byte) {
                // Valid JSON has no line end in a string, so one bad line does not take the rest with it.
                (text, b'\n') => {
                    self.item.trim_end();
                    if self.depth == 0 || text != Text::Outside {
                        self.finish(each);
                    }
                    (self.lines, self.is_indent) = (self.lines + 1, true);
                }
                (Text::Inside, b'\\') => self.add(byte, Text::AfterBackslash),
                (Text::Inside, b'"') => self.add(byte, Text::Outside),
                (Text::Inside | Text::AfterBackslash, _) | (_, b'"') => self.add(byte, Text::Inside),
                (_, b' ' | b'\t' | b'\r') if self.is_indent || self.item.is_empty() => {}
                (_, 0xef | 0xbb | 0xbf) if self.is_series.is_none() => {}
                (_, b'[') if !self.is_in_array && self.item.is_empty() && self.is_series != Some(true) => {
                    (self.is_in_array, self.is_series) = (true, Some(false));
                }
                (_, b',' | b']') if self.is_in_array && self.depth == 0 => {
                    self.finish(each);
                    self.is_in_array = byte == b',';
                }
                (_, b'{' | b'[') => {
                    self.add(byte, Text::Outside);
                    self.depth += 1;
                }
                (_, b'}' | b']') if self.depth > 0 => {
                    self.add(byte, Text::Outside);
                    self.depth -= 1;
                    if self.depth == 0 {
                        self.finish(each);
                    }
                }
                _ => self.add(byte, Text::Outside),
            }
        }
    }

    #[inline]
    fn add(&mut self, byte: u8, text: Text) {
        if self.item.is_empty() {
            self.lines_above = self.lines;
            self.is_series.get_or_insert(true);
        }
        self.item.extend(Some(&[byte]));
        (self.text, self.is_indent) = (text, false);
    }

    /// Ends the item in hand, if there is one.
    pub(super) fn finish(&mut self, each: &mut impl FnMut(Option<&[u8]>, u64)) {
        self.item.trim_end();
        let item = mem::take(&mut self.item);
        (self.depth, self.text) = (0, Text::Outside);
        if !item.is_empty() {
            each(item.bytes(), self.lines_above + 1);
        }
    }

    pub(super) fn is_midway(&self) -> bool {
        !self.item.is_empty()
    }

    pub(super) fn schema(&self) -> &'static [u8] {
        if self.is_series == Some(true) { SERIES } else { b"" }
    }
}
