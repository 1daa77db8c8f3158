//! The archive of a new workbook, and the parts that tie its sheets together.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
};

use calamine::SheetVisible;
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

use super::sheet_xml::{Extent, NAMESPACE, NUMBER_FORMATS, SheetXml, escape, text_element};
use crate::error::Error;

const PACKAGE: &str = "http://schemas.openxmlformats.org/package/2006";
const RELATIONSHIPS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
const CONTENT_TYPE: &str = "application/vnd.openxmlformats-officedocument.spreadsheetml";

pub(super) struct Package {
    zip: ZipWriter<BufWriter<File>>,
    sheets: Vec<(String, SheetVisible)>,
    shared_strings: Vec<String>,
}

impl Package {
    pub(super) fn new(out: File) -> Self {
        Self { zip: ZipWriter::new(BufWriter::new(out)), sheets: Vec::new(), shared_strings: Vec::new() }
    }

    pub(super) fn add_sheet(
        &mut self,
        name: &str,
        visible: SheetVisible,
        extent: Extent,
        fill: impl FnOnce(&mut SheetXml) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.sheets.push((name.to_owned(), visible));
        self.begin_part(&format!("xl/worksheets/sheet{}.xml", self.sheets.len()))?;
        let mut out = BufWriter::with_capacity(1 << 16, &mut self.zip);
        let mut sheet = SheetXml::begin(&mut out, &mut self.shared_strings, extent)?;
        fill(&mut sheet)?;
        Ok(sheet.end()?)
    }

    /// `active` names the sheet that the workbook opens at.
    pub(super) fn finish(mut self, active: Option<&str>) -> io::Result<()> {
        // Each part of the workbook with its kind. Sheets come first, so that sheet n is relationship n.
        let sheets = (1..=self.sheets.len()).map(|number| (format!("worksheets/sheet{number}.xml"), "worksheet"));
        let parts: Vec<_> =
            sheets.chain(["styles", "sharedStrings"].map(|kind| (format!("{kind}.xml"), kind))).collect();
        let strings: String =
            self.shared_strings.iter().map(|text| format!("<si>{}</si>", text_element(text))).collect();
        for (name, xml) in [
            ("[Content_Types].xml", content_types(&parts)),
            ("_rels/.rels", relationships(&[("xl/workbook.xml".into(), "officeDocument")])),
            ("xl/workbook.xml", self.workbook(active)),
            ("xl/_rels/workbook.xml.rels", relationships(&parts)),
            ("xl/styles.xml", styles()),
            ("xl/sharedStrings.xml", format!(r#"<sst xmlns="{NAMESPACE}">{strings}</sst>"#)),
        ] {
            self.begin_part(name)?;
            self.zip.write_all(xml.as_bytes())?;
        }
        self.zip.finish()?.flush()
    }

    fn begin_part(&mut self, name: &str) -> io::Result<()> {
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
        self.zip.start_file(name, options.compression_level(Some(1)))?;
        self.zip.write_all(br#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>"#)
    }

    fn workbook(&self, active: Option<&str>) -> String {
        let active = self.sheets.iter().position(|(name, _)| Some(name.as_str()) == active).unwrap_or(0);
        let mut xml = format!(r#"<workbook xmlns="{NAMESPACE}" xmlns:r="{RELATIONSHIPS}">"#);
        xml += &format!(r#"<bookViews><workbookView activeTab="{active}"/></bookViews><sheets>"#);
        for (number, (name, visible)) in (1..).zip(&self.sheets) {
            let state = match visible {
                SheetVisible::Visible => "visible",
                SheetVisible::Hidden => "hidden",
                SheetVisible::VeryHidden => "veryHidden",
            };
            let name = escape(name);
            xml += &format!(r#"<sheet name="{name}" sheetId="{number}" state="{state}" r:id="rId{number}"/>"#);
        }
        xml + "</sheets></workbook>"
    }
}

fn content_types(parts: &[(String, &str)]) -> String {
    let mut xml = format!(r#"<Types xmlns="{PACKAGE}/content-types">"#);
    xml += r#"<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>"#;
    for (path, kind) in parts.iter().chain([&("workbook.xml".into(), "sheet.main")]) {
        xml += &format!(r#"<Override PartName="/xl/{path}" ContentType="{CONTENT_TYPE}.{kind}+xml"/>"#);
    }
    xml + "</Types>"
}

fn relationships(parts: &[(String, &str)]) -> String {
    let mut xml = format!(r#"<Relationships xmlns="{PACKAGE}/relationships">"#);
    for (number, (path, kind)) in (1..).zip(parts) {
        xml += &format!(r#"<Relationship Id="rId{number}" Type="{RELATIONSHIPS}/{kind}" Target="{path}"/>"#);
    }
    xml + "</Relationships>"
}

fn styles() -> String {
    let formats = NUMBER_FORMATS.map(|id| format!(r#"<xf numFmtId="{id}" xfId="0" applyNumberFormat="1"/>"#)).concat();
    format!(
        r#"<styleSheet xmlns="{NAMESPACE}"><fonts><font/></fonts><fills><fill><patternFill/></fill></fills>
<borders><border/></borders><cellStyleXfs><xf/></cellStyleXfs><cellXfs>{formats}</cellXfs>
<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>"#
    )
}
