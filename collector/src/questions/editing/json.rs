//! The values of a JSON record.

use std::collections::BTreeMap;

use serde_json::{Value, value::RawValue};

use super::tree::{Builder, Node, Place, Spelling, span_of};

/// What the Python package adds to a record, to say what its values were.
const ANNOTATIONS: [&str; 2] = ["$types", "$index"];

/// `None` also for what nests too deeply to be followed, or holds half a character.
pub(super) fn parse(text: &str) -> Option<&RawValue> {
    serde_json::from_str::<Value>(text).and_then(|_| serde_json::from_str(text)).ok()
}

pub(super) fn dissect(builder: &mut Builder, source: &str, json: &RawValue, place: Place) -> Option<Node> {
    value(builder, source, json.get(), place, false)
}

fn value(builder: &mut Builder, source: &str, json: &str, place: Place, is_item: bool) -> Option<Node> {
    let span = span_of(json, source);
    if !has_children(json) {
        return match place.is_root() && json.starts_with(['{', '[']) {
            true => builder.parent(span, place, false, |_, _| Some(Vec::new())),
            false => builder.leaf(span, place, serde_json::from_str(json).ok()?, Spelling::Json, is_item),
        };
    }
    // A record that is a list is a row, whose items are known by their places.
    let is_list = json.starts_with('[') && !place.is_root();
    builder.parent(span, place, is_list, |builder, place| {
        let children =
            children(json, place)?.into_iter().filter_map(|(place, child)| match is_list && has_children(child) {
                true => builder.present(place, |builder, place| value(builder, source, child, place, true)),
                false => value(builder, source, child, place, is_list),
            });
        Some(children.collect())
    })
}

fn has_children(json: &str) -> bool {
    json.strip_prefix(['{', '[']).is_some_and(|rest| !rest.trim_start().starts_with(['}', ']']))
}

/// In the record's order. Of two members with one name, a program sees the later.
fn children<'j>(json: &'j str, place: &Place) -> Option<Vec<(Place, &'j str)>> {
    if json.starts_with('[') {
        let items = serde_json::from_str::<Vec<&RawValue>>(json).ok()?.into_iter().enumerate();
        return Some(items.map(|(index, item)| (place.item(index), item.get())).collect());
    }
    let mut members = serde_json::from_str::<BTreeMap<String, &RawValue>>(json).ok()?;
    members.retain(|name, _| !ANNOTATIONS.contains(&name.as_str()));
    let mut members = Vec::from_iter(members.into_iter().map(|(name, member)| (place.member(&name), member.get())));
    members.sort_by_key(|(_, member)| member.as_ptr());
    Some(members)
}
