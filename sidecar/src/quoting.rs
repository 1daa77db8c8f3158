//! Tells, for each character of a shell's script, how it is quoted.

use std::str::CharIndices;

/// What the shell makes of a character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    /// It has whatever meaning the shell gives it.
    Bare,
    /// It is within double quotes, where `$` and the backquote still have theirs.
    Weak,
    /// It stands for itself.
    Literal,
    /// It is a quote or a backslash that quotes others.
    Mark,
}

/// Gives each character with its place and its [`Quoting`].
pub struct Quoted<'a> {
    characters: CharIndices<'a>,
    quote: Option<char>,
    is_escaped: bool,
}

impl<'a> Quoted<'a> {
    /// Begins outside any quotes.
    pub fn new(script: &'a str) -> Self {
        Self { characters: script.char_indices(), quote: None, is_escaped: false }
    }

    /// Whether no quote or backslash so far waits for more.
    pub(crate) fn is_closed(&self) -> bool {
        self.quote.is_none() && !self.is_escaped
    }
}

impl Iterator for Quoted<'_> {
    type Item = (usize, char, Quoting);

    fn next(&mut self) -> Option<Self::Item> {
        let (at, character) = self.characters.next()?;
        let quoting = match (self.quote, character) {
            _ if std::mem::take(&mut self.is_escaped) => Quoting::Literal,
            (Some(open), _) if character == open => {
                self.quote = None;
                Quoting::Mark
            }
            (Some('\''), _) => Quoting::Literal,
            (_, '\\') => {
                self.is_escaped = true;
                Quoting::Mark
            }
            (Some(_), _) => Quoting::Weak,
            (None, '\'' | '"') => {
                self.quote = Some(character);
                Quoting::Mark
            }
            (None, _) => Quoting::Bare,
        };
        Some((at, character, quoting))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_quote_hides_the_others() {
        let mut quoted = Quoted::new(r#"a'\"'"'\""\'|""#);
        let initials = String::from_iter(quoted.by_ref().map(|(.., quoting)| format!("{quoting:?}").remove(0)));
        assert_eq!(initials, "BMLLMMWMLMMLBM");
        assert!(!quoted.is_closed());
    }
}
