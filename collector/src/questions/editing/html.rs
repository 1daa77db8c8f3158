//! Finding the tags in a text that is HTML or XML. It forgives what browsers forgive, and never changes a byte.

use std::ops::Range;

/// What stands between these tags is no markup.
const RAW: [&str; 2] = ["script", "style"];

pub(super) enum Token<'t> {
    Text(Range<usize>),
    /// The content of the element that has just opened, which means nothing without its tags.
    Raw(Range<usize>),
    /// Each attribute is given with the space before it. A comment or a declaration has no name.
    Open {
        name: &'t str,
        span: Range<usize>,
        attributes: Vec<Range<usize>>,
    },
    Close {
        name: &'t str,
        span: Range<usize>,
    },
}

/// `None` unless some element is opened and closed.
pub(super) fn tokens(text: &str) -> Option<Vec<Token<'_>>> {
    text.contains("</").then_some(())?;
    let (mut tokens, mut start, mut from) = (Vec::new(), 0, 0);
    // No tag begins after the last `>`, so that a text full of `<` is not searched over and over.
    let last_end = text.rfind('>')?;
    while let Some(at) = text[from..].find('<').map(|offset| from + offset).filter(|&at| at < last_end) {
        let Some((tag, end)) = tag_at(text, at) else {
            from = at + 1;
            continue;
        };
        tokens.extend((start < at).then_some(Token::Text(start..at)));
        let raw = match &tag {
            Token::Open { name, .. } if RAW.iter().any(|raw| raw.eq_ignore_ascii_case(name)) => {
                end_of_raw(text, end, name)
            }
            _ => end,
        };
        tokens.push(tag);
        tokens.extend((end < raw).then_some(Token::Raw(end..raw)));
        (start, from) = (raw, raw);
    }
    tokens.extend((start < text.len()).then_some(Token::Text(start..text.len())));
    let has = |is_kind: fn(&Token) -> bool| tokens.iter().any(is_kind);
    (has(|it| matches!(it, Token::Open { .. })) && has(|it| matches!(it, Token::Close { .. }))).then_some(tokens)
}

fn end_of_raw(text: &str, start: usize, name: &str) -> usize {
    let is_own = |at: &usize| text.get(at + 2..at + 2 + name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name));
    text[start..].match_indices("</").map(|(offset, _)| start + offset).find(is_own).unwrap_or(text.len())
}

/// The tag that begins at a `<`, and where it ends.
fn tag_at(text: &str, start: usize) -> Option<(Token<'_>, usize)> {
    let after = |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |offset| from + offset + end.len());
    let rest = &text[start + 1..];
    if rest.starts_with(['!', '?']) {
        let end = after(start, if rest.starts_with("!--") { "-->" } else { ">" });
        return Some((Token::Open { name: "", span: start..end, attributes: Vec::new() }, end));
    }
    let named = Some(rest.strip_prefix('/').unwrap_or(rest))
        .filter(|it| it.starts_with(|it: char| it.is_ascii_alphabetic()))?;
    let name = &named[..named.find(|it: char| it.is_ascii_whitespace() || "/><".contains(it))?];
    let mut at = text.len() - named.len() + name.len();
    if rest.starts_with('/') {
        return Some((Token::Close { name, span: start..after(at, ">") }, after(at, ">")));
    }
    let mut attributes = Vec::new();
    loop {
        let next = text[at..].trim_ascii_start();
        let (begins, is_end) = (text.len() - next.len(), next.starts_with('>') || next.starts_with("/>"));
        if is_end {
            return Some((Token::Open { name, span: start..after(begins, ">"), attributes }, after(begins, ">")));
        }
        let end = begins + attribute_length(next)?;
        attributes.push(std::mem::replace(&mut at, end)..end);
    }
}

/// `None` if the tag turns out to be none.
fn attribute_length(text: &str) -> Option<usize> {
    let name = text.find(|it: char| it.is_ascii_whitespace() || "=><".contains(it)).filter(|&length| length > 0)?;
    let Some(value) = text[name..].trim_ascii_start().strip_prefix('=').map(str::trim_ascii_start) else {
        return Some(name);
    };
    let length = match value.chars().next()? {
        quote @ ('"' | '\'') => value[1..].find(quote)? + 2,
        _ => value.find(|it: char| it.is_ascii_whitespace() || it == '>')?,
    };
    Some(text.len() - value.len() + length)
}
