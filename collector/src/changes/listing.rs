//! A dataset's changes in the order in which people read them.

use foldhash::HashSet;

use super::{bags::Changes, edits::Edit};

/// A removal, an addition or, with both positions, an edit.
#[derive(Clone, Copy)]
pub(crate) struct Listed {
    pub(crate) old: Option<u64>,
    pub(crate) new: Option<u64>,
}

/// In the order of the new run, with each removed record where it would stand.
pub(crate) fn in_order<'a>(changes: &'a Changes, edits: &'a [Edit]) -> impl Iterator<Item = Listed> + 'a {
    let edited: HashSet<u64> = edits.iter().map(|edit| edit.old).collect();
    let mut removed = changes.removed.iter().filter(move |it| !edited.contains(&it.position)).peekable();
    let (mut added, mut edits) = (changes.added.iter().copied().peekable(), edits.iter().peekable());
    std::iter::from_fn(move || {
        if let Some(next) = removed.next_if(|it| added.peek().is_none_or(|&position| it.before <= position)) {
            return Some(Listed { old: Some(next.position), new: None });
        }
        let position = added.next()?;
        Some(Listed { old: edits.next_if(|edit| edit.new == position).map(|edit| edit.old), new: Some(position) })
    })
}
