//! Server-Sent Events, as the HTML standard defines them.

use std::borrow::Cow;

use prober_proto::text_of;

/// Each line without its end, and where the next one begins.
fn lines(text: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let line = &text[start..start + memchr::memchr2(b'\r', b'\n', &text[start..])?];
        start += line.len();
        start += if text[start..].starts_with(b"\r\n") { 2 } else { 1 };
        Some((line, start))
    })
}

/// How much of the text is whole events. An empty line ends each.
pub(super) fn whole(text: &[u8]) -> usize {
    lines(text).filter(|(line, _)| line.is_empty()).last().map_or(0, |(_, end)| end)
}

/// The data of each event that has any. The text's end also ends an event.
pub(super) fn data(text: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let text = text_of(text);
    let unended = &text[memchr::memrchr2(b'\r', b'\n', text).map_or(0, |end| end + 1)..];
    let (mut events, mut data) = (Vec::new(), None::<Cow<[u8]>>);
    for line in lines(text).map(|(line, _)| line).chain([unended, b""]) {
        let value = match line.strip_prefix(b"data") {
            Some([b':', b' ', value @ ..] | [b':', value @ ..] | value @ []) => value,
            _ => {
                events.extend(data.take_if(|_| line.is_empty()));
                continue;
            }
        };
        match &mut data {
            Some(data) => data.to_mut().extend(b"\n".iter().chain(value)),
            None => data = Some(value.into()),
        }
    }
    events
}
