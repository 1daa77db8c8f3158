//! Reading a record's fields.

use serde_json::{Map, Value};

use crate::{
    equality::is_json,
    path::DottedPath,
    text::{split_row, text_of},
    v1::Header,
};

/// A record's fields: its cells under `header` if there is one, else those of the JSON object that it is.
///
/// A cell with no name, or whose name is taken, is named by its number, as `column3`.
pub fn fields_of(record: &[u8], header: Option<&Header>) -> Option<Map<String, Value>> {
    let Some(header) = header else {
        let text = text_of(record);
        return is_json(text).then(|| serde_json::from_slice(text).ok()).flatten();
    };
    let mut fields = Map::new();
    for (index, cell) in split_row(record, header.delimiter as u8).into_iter().enumerate() {
        if let Some(name) = cell_name(header, index, &cell, |name| fields.contains_key(name)) {
            fields.insert(name, cell.into());
        }
    }
    Some(fields)
}

/// The field that a cell is, given which names earlier cells have. An empty cell with no name is none.
pub fn cell_name(header: &Header, index: usize, cell: &str, is_taken: impl Fn(&str) -> bool) -> Option<String> {
    let own = header.columns.get(index).filter(|name| !name.is_empty() && !is_taken(name));
    own.cloned().or_else(|| (!cell.is_empty()).then(|| format!("column{}", index + 1)))
}

/// The values at a dotted path. A list on the way gives a value for each of its items, and a name may itself hold dots.
pub fn field_at<'a>(fields: &'a Map<String, Value>, path: &str) -> Vec<&'a Value> {
    DottedPath(path).values_in(fields)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_cell_is_lost() {
        let header = Header { columns: vec!["a".into(), "a".into()], delimiter: b';'.into(), ..Header::default() };
        let fields = fields_of(b"\"x;\r\ny\";2;3;\r", Some(&header)).unwrap();
        assert_eq!(Value::Object(fields), json!({"a": "x;\r\ny", "column2": "2", "column3": "3"}));
    }

    #[test]
    fn paths_cross_lists_and_dotted_names() {
        let fields = fields_of(br#"{"a.b": {"c": 1}, "items": [{"id": 2}, {}, {"id": 3}]}"#, None).unwrap();
        assert_eq!(field_at(&fields, "a.b.c"), [&json!(1)]);
        assert_eq!(field_at(&fields, "items.id"), [&json!(2), &json!(3)]);
        assert!(field_at(&fields, "a").is_empty());
        assert_eq!(fields_of(b"[1]", None), None);
    }
}
