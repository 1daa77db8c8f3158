//! The fields in which a record differs from what it was before an edit.

use prober_proto::{Equality, internal::DottedPath};
use serde_json::{Map, Value};

/// A value is absent if that record lacks the field.
pub(crate) struct FieldChange<'a> {
    pub(crate) path: String,
    pub(crate) old: Option<&'a Value>,
    pub(crate) new: Option<&'a Value>,
}

/// Those of the new record in its order, and then those that it has lost. A list is one value.
pub(crate) fn changed_fields<'a>(
    old: &'a Map<String, Value>,
    new: &'a Map<String, Value>,
    ignore: &[String],
) -> Vec<FieldChange<'a>> {
    let (mut changes, equality) = (Vec::new(), Equality::new(ignore, None));
    for name in new.keys().chain(old.keys().filter(|name| !new.contains_key(*name))) {
        let digest = |value: Option<&Value>| {
            let alone = Map::from_iter(value.map(|value| (name.clone(), value.clone())));
            equality.digest(Value::Object(alone).to_string().as_bytes())
        };
        match (old.get(name), new.get(name)) {
            (was, is) if was == is || digest(was) == digest(is) => {}
            (Some(Value::Object(was)), Some(Value::Object(is))) => {
                let below = ignore.iter().filter_map(|path| Some(DottedPath(path).below(name.as_bytes())?.0.into()));
                let inner = changed_fields(was, is, &Vec::from_iter(below)).into_iter();
                changes.extend(inner.map(|change| FieldChange { path: format!("{name}.{}", change.path), ..change }));
            }
            (old, new) => changes.push(FieldChange { path: name.clone(), old, new }),
        }
    }
    changes
}
