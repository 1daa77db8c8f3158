//! The words of a text, as hashes.

/// A longer JSON string is known by its words alone.
const LONGEST_PHRASE: usize = 80;

/// FNV-1a.
const EMPTY: u32 = 0x811c_9dc5;

fn extend(hash: u32, byte: u8) -> u32 {
    (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
}

pub(super) fn hash(text: &[u8]) -> u32 {
    text.iter().map(u8::to_ascii_lowercase).fold(EMPTY, extend)
}

/// Calls back with a hash of each run of ASCII letters and digits, in any case, and of each short JSON string:
/// fields are mostly copied whole, and some hold no word at all.
pub(crate) fn each_word(text: &[u8], mut found: impl FnMut(u32)) {
    let mut opened_at = None;
    let (mut hash, mut at) = (EMPTY, 0);
    while let Some(&byte) = text.get(at) {
        at += 1;
        if byte.is_ascii_alphanumeric() {
            hash = extend(hash, byte | 0x20);
            continue;
        }
        if hash != EMPTY {
            found(std::mem::replace(&mut hash, EMPTY));
        }
        if byte == b'"' {
            let phrase = opened_at.map_or(&[][..], |start| &text[start..at - 1]);
            if phrase.len() <= LONGEST_PHRASE && !phrase.iter().all(u8::is_ascii_alphanumeric) {
                found(phrase.iter().copied().fold(EMPTY, extend));
            }
            opened_at = opened_at.xor(Some(at));
        }
        // Other scripts count character by character, so that "é" and its JSON escape are the same word.
        let character = match (byte, text.get(at)) {
            (b'\\', Some(b'u')) => text.get(at + 1..at + 5).and_then(|hex| {
                let code = u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok()?;
                at += 5;
                Some(code)
            }),
            (b'\\', Some(b'n' | b'r' | b't' | b'\\' | b'"')) => (at += 1, None).1,
            (0xc2.., _) => text[at - 1..text.len().min(at + 3)]
                .utf8_chunks()
                .next()
                .and_then(|chunk| chunk.valid().chars().next().map(u32::from)),
            _ => None,
        };
        character.into_iter().for_each(&mut found);
    }
    if hash != EMPTY {
        found(hash);
    }
}
