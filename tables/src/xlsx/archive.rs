//! Checking a workbook's archive against the limits, before `calamine` holds any of it in memory.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
};

use quick_xml::events::Event;
use zip::ZipArchive;

use crate::{
    error::Error,
    limits::{
        EXPANSION, FREE_EXPANSION_BYTES, HELD_PART_BYTES, NESTING, ROW_BYTES, WORKBOOK_BYTES, WORKBOOK_PARTS, in_mib,
    },
};

const REMEDY: &str = "save the sheet as CSV";

/// What `calamine` keeps for a shared string or a name besides its text, and for a style besides its longest text.
const BYTES_PER_STRING: u64 = 32;
const BYTES_PER_STYLE: u64 = 256;

#[derive(Default)]
struct Part {
    elements: u64,
    longest_token: u64,
    active_tab: Option<usize>,
}

/// Checks the archive, and gives the index of the sheet that the workbook opens at, which `calamine` does not read.
pub(super) fn check(file: &File) -> Result<usize, Error> {
    let size = file.metadata()?.len();
    let mut magic = [0; 4];
    if size >= 4 {
        file.read_exact_at(&mut magic, 0)?;
    }
    match &magic {
        b"PK\x03\x04" => {}
        b"\xd0\xcf\x11\xe0" => {
            return Err(Error::new("the workbook has a password or is in the old xls format; save it as plain xlsx"));
        }
        _ => return Err(Error::new("the file is not an xlsx workbook; check its format, or save it again")),
    }
    let mut archive = ZipArchive::new(BufReader::new(file)).map_err(Error::corrupt)?;
    if archive.len() > WORKBOOK_PARTS {
        return Err(Error::past_limit("the number of the workbook's parts", WORKBOOK_PARTS, REMEDY));
    }
    let mut expanded = 0_u64;
    for index in 0..archive.len() {
        expanded = expanded.saturating_add(archive.by_index_raw(index).map_err(Error::corrupt)?.size());
    }
    let most = size.saturating_mul(EXPANSION).clamp(FREE_EXPANSION_BYTES, WORKBOOK_BYTES);
    if expanded > most {
        return Err(Error::past_limit("the workbook's uncompressed size", in_mib(most), REMEDY));
    }
    let mut active_tab = None;
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(Error::corrupt)?;
        let (name, declared) = (String::from_utf8_lossy(entry.name_raw()).to_lowercase(), entry.size());
        // One byte more shows a part that lies about its size, and reaching its end checks its checksum.
        let mut content = entry.take(declared + 1);
        let part = if is_read(&name) { scan(&mut content)? } else { Part::default() };
        io::copy(&mut content, &mut io::sink()).map_err(Error::corrupt)?;
        if content.limit() == 0 {
            return Err(Error::corrupt("a part is longer than it declares"));
        }
        let held = match name.rsplit(['/', '\\']).next() {
            Some("styles.xml") => part.elements * (BYTES_PER_STYLE + part.longest_token),
            Some(name) if name.starts_with("workbook") || name == "sharedstrings.xml" => {
                declared + part.elements * BYTES_PER_STRING
            }
            _ => 0,
        };
        if held > HELD_PART_BYTES {
            return Err(Error::past_limit("the size of the strings or styles", in_mib(HELD_PART_BYTES), REMEDY));
        }
        active_tab = active_tab.or(part.active_tab);
    }
    Ok(active_tab.unwrap_or(0))
}

/// Other parts, such as pictures and the caches of pivot tables, are never parsed.
fn is_read(name: &str) -> bool {
    name.ends_with(".rels")
        || ["sheet", "workbook", "styles", "sharedstrings"].iter().any(|part| name.contains(part))
            && name.ends_with(".xml")
}

fn scan(content: &mut dyn Read) -> Result<Part, Error> {
    /// Rows lie in `sheetData` in `worksheet`, and shared strings in `sst`.
    fn depth_of_rows(root: &str) -> usize {
        if root == "sst" { 1 } else { 2 }
    }
    let mut xml = quick_xml::Reader::from_reader(BufReader::new(content).take(ROW_BYTES));
    let (mut part, mut token, mut depth, mut outer) = (Part::default(), Vec::new(), 0_usize, 0);
    loop {
        token.clear();
        let event = xml.read_event_into(&mut token);
        if xml.get_ref().limit() == 0 {
            return Err(Error::past_limit("a row's size", in_mib(ROW_BYTES), "split or drop its largest values"));
        }
        let event = event.map_err(Error::corrupt)?;
        if let Event::Start(element) | Event::Empty(element) = &event {
            part.elements += 1;
            if depth == 0 {
                outer = depth_of_rows(element.local_name().as_ref());
            } else if element.local_name().as_ref() == "workbookView" {
                let tab = element.try_get_attribute("activeTab").ok().flatten();
                part.active_tab = part.active_tab.or(tab.and_then(|tab| tab.value.parse().ok()));
            }
        }
        match event {
            Event::Start(_) if depth == NESTING => {
                return Err(Error::past_limit("the nesting of the workbook's XML", NESTING, REMEDY));
            }
            Event::Start(_) => depth += 1,
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Eof if depth > 0 => return Err(Error::corrupt("a part ends early")),
            Event::Eof => return Ok(part),
            _ => {}
        }
        // The root only declares namespaces, at length.
        if part.elements > 1 {
            part.longest_token = part.longest_token.max(token.len() as u64);
        }
        if depth <= outer {
            xml.get_mut().set_limit(ROW_BYTES);
        }
    }
}
