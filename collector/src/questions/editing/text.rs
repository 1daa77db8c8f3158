//! Dividing a string into paragraphs, sentences, words and tags, and writing it with some of them left out.

use std::ops::Range;

use bytes::Bytes;
use prober_provenance::internal::Grain;

use super::{
    blank::is_number,
    html::{self, Token},
};

pub(super) const GAP: &str = "...";
/// A line of no more words than this may be read by their places, as `cut` and `awk` do.
const MOST_COLUMNS: usize = 64;
/// These divide the words of such a line as spaces do. In prose they end a word, and belong to it.
const SEPARATORS: [char; 3] = [',', ';', '|'];
const FULL_STOPS: [char; 7] = ['.', '!', '?', '。', '！', '？', '।'];
const BRACKETS: [char; 10] = ['"', '\'', '(', ')', '[', ']', '<', '>', '”', '’'];
/// A closing tag is paired with one of so many open ones, from the innermost.
const DEEPEST_MISMATCH: usize = 64;
/// These elements have no closing tag.
const VOID: [&str; 12] = ["", "area", "base", "br", "col", "embed", "hr", "img", "input", "link", "meta", "source"];

/// An atom of a text, numbered from the text's first.
pub(super) struct TextAtom {
    pub(super) begins: Grain,
    pub(super) inside: Option<u32>,
    pub(super) text: Bytes,
}

/// Bytes that are there if their atom is. A pair of tags is one atom in several pieces.
struct Piece {
    span: Range<usize>,
    atom: u32,
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Word,
    Tag,
    /// An attribute, or a word of a script. It also needs this atom.
    OfTag(u32),
}

pub(super) struct Text {
    source: String,
    /// In order, with nothing but spaces and separators between them.
    pieces: Vec<Piece>,
    /// Each word that is left out keeps its place.
    has_columns: bool,
}

struct Divider<'t> {
    source: &'t str,
    shared: Bytes,
    pieces: Vec<Piece>,
    atoms: Vec<TextAtom>,
}

impl<'t> Divider<'t> {
    fn new(source: &'t str) -> Self {
        Self { source, shared: Bytes::copy_from_slice(source.as_bytes()), pieces: Vec::new(), atoms: Vec::new() }
    }

    fn add(&mut self, span: Range<usize>, role: Role, begins: Grain, inside: Option<u32>) -> u32 {
        let atom = self.atoms.len() as u32;
        self.atoms.push(TextAtom { begins, inside, text: self.shared.slice(span.clone()) });
        self.pieces.push(Piece { span, atom, role });
        atom
    }

    fn add_words(&mut self, span: Range<usize>, role: Role, inside: Option<u32>, has_columns: bool) {
        let (source, mut previous) = (self.source, None::<Range<usize>>);
        for word in words(source, span, has_columns) {
            let begins = previous.replace(word.clone()).map_or(Grain::Paragraphs, |previous| {
                let ends_sentence = source[previous.clone()].trim_end_matches(BRACKETS).ends_with(FULL_STOPS);
                match source[previous.end..word.start].matches('\n').count() {
                    0 if !ends_sentence || source[word.clone()].starts_with(char::is_lowercase) => Grain::Words,
                    0 | 1 => Grain::Sentences,
                    _ => Grain::Paragraphs,
                }
            });
            self.add(word, role, begins, inside);
        }
    }

    fn add_markup(&mut self, tokens: Vec<Token>) {
        let mut open = Vec::<(&str, u32)>::new();
        for token in tokens {
            let inside = open.last().map(|&(_, atom)| atom);
            match token {
                Token::Text(span) => self.add_words(span, Role::Word, inside, false),
                Token::Raw(span) => self.add_words(span, inside.map_or(Role::Word, Role::OfTag), inside, false),
                Token::Open { name, span, attributes } => {
                    let bounds = attributes.first().zip(attributes.last()).map(|(first, last)| (first.start, last.end));
                    let (name_end, rest) = bounds.unwrap_or((span.end, span.end));
                    let atom = self.add(span.start..name_end, Role::Tag, Grain::Paragraphs, inside);
                    for attribute in attributes {
                        self.add(attribute, Role::OfTag(atom), Grain::Words, Some(atom));
                    }
                    self.pieces.extend((rest < span.end).then_some(Piece {
                        span: rest..span.end,
                        atom,
                        role: Role::Tag,
                    }));
                    let is_void =
                        self.source[span].ends_with("/>") || VOID.iter().any(|it| it.eq_ignore_ascii_case(name));
                    open.extend((!is_void).then_some((name, atom)));
                }
                Token::Close { name, span } => {
                    let mut innermost = open.iter().enumerate().rev().take(DEEPEST_MISMATCH);
                    match innermost.find(|(_, (own, _))| own.eq_ignore_ascii_case(name)) {
                        Some((depth, &(_, atom))) => {
                            self.pieces.push(Piece { span, atom, role: Role::Tag });
                            open.truncate(depth);
                        }
                        None => _ = self.add(span, Role::Tag, Grain::Paragraphs, inside),
                    }
                }
            }
        }
    }
}

/// Chinese, Japanese and Thai have no spaces, so there each character counts as a word.
fn stands_alone(character: char) -> bool {
    matches!(character, '\u{0e01}'..='\u{0e30}' | '\u{3001}'..='\u{9fff}' | '\u{ff01}'..='\u{ff20}')
}

fn words(source: &str, span: Range<usize>, has_columns: bool) -> impl Iterator<Item = Range<usize>> {
    let is_between = move |it: char| it.is_whitespace() || (has_columns && SEPARATORS.contains(&it));
    let mut characters = source[span.clone()].char_indices().map(move |(at, it)| (span.start + at, it)).peekable();
    std::iter::from_fn(move || {
        let (start, mut last) = characters.find(|&(_, it)| !is_between(it))?;
        let mut end = start + last.len_utf8();
        while let Some((at, next)) = characters.next_if(|&(_, next)| {
            !(is_between(next) || SEPARATORS.contains(&last) || stands_alone(last) || stands_alone(next))
        }) {
            (last, end) = (next, at + next.len_utf8());
        }
        Some(start..end)
    })
}

impl Text {
    pub(super) fn divide(source: &str, is_line: bool) -> (Self, Vec<TextAtom>) {
        let (mut divider, tokens, all) = (Divider::new(source), html::tokens(source), 0..source.len());
        let has_columns = is_line && tokens.is_none() && words(source, all.clone(), true).nth(MOST_COLUMNS).is_none();
        match tokens {
            Some(tokens) => divider.add_markup(tokens),
            None => divider.add_words(all, Role::Word, None, has_columns),
        }
        (Self { source: source.into(), pieces: divider.pieces, has_columns }, divider.atoms)
    }

    pub(super) fn whole(&self) -> &str {
        &self.source
    }

    pub(super) fn edited(&self, is_kept: impl Fn(u32) -> bool, marks_gaps: bool) -> String {
        let is_there = |piece: &Piece| is_kept(piece.atom) && !matches!(piece.role, Role::OfTag(tag) if !is_kept(tag));
        let (mut out, mut written, keeps_places) = (String::new(), 0, self.has_columns && marks_gaps);
        if !keeps_places && !self.pieces.iter().any(is_there) {
            return out;
        }
        let mut runs = self.pieces.chunk_by(|left, right| is_there(left) == is_there(right)).peekable();
        while let Some(run) = runs.next() {
            if is_there(&run[0]) || keeps_places {
                for piece in run {
                    out += &self.source[std::mem::replace(&mut written, piece.span.end)..piece.span.start];
                    let own = &self.source[piece.span.clone()];
                    if is_there(piece) { out += own } else { out += &placeholder(own) }
                }
            } else {
                let end = runs.peek().map_or(self.source.len(), |next| next[0].span.start);
                self.bridge(std::mem::replace(&mut written, end)..end, run, marks_gaps, &mut out);
            }
        }
        out + &self.source[written..]
    }

    /// Writes what takes the place of a `gap`, which holds the pieces that are `left_out`.
    fn bridge(&self, gap: Range<usize>, left_out: &[Piece], marks_gaps: bool, out: &mut String) {
        let inner = left_out[0].span.start..left_out[left_out.len() - 1].span.end;
        let (before, after) = (&self.source[gap.start..inner.start], &self.source[inner.end..gap.end]);
        let line_end = ["\r\n", "\n"].into_iter().find(|end| self.source[inner.clone()].contains(end));
        let line_end = line_end.filter(|_| !before.contains('\n') && !after.contains('\n'));
        if left_out.iter().all(|piece| matches!(piece.role, Role::OfTag(_))) {
            *out += after;
        } else if marks_gaps && left_out.iter().any(|piece| piece.role == Role::Word) {
            let space = |text: &'static str, is_needed: bool| if is_needed { text } else { "" };
            // Words that only a tag divided must not touch the mark.
            let (first, last) = (left_out[0].role != Role::Word, left_out[left_out.len() - 1].role != Role::Word);
            out.extend([before, space(" ", first && before.is_empty() && gap.start > 0), GAP]);
            out.extend(line_end.into_iter().flat_map(|end| [end, GAP]));
            out.extend([space(" ", last && after.is_empty() && gap.end < self.source.len()), after]);
        } else if gap.start > 0 && gap.end < self.source.len() {
            let widest = if before.matches('\n').count() > after.matches('\n').count() || after.is_empty() {
                before
            } else {
                after
            };
            let joins_words = !out.ends_with('>') && !self.source[gap.end..].starts_with('<');
            *out += line_end.unwrap_or(if widest.is_empty() && joins_words { " " } else { widest });
        }
    }

    /// The stretches of the atoms that have a `proof`, each in code points, with its text and whether it is proven.
    pub(super) fn stretches(&self, proof: impl Fn(u32) -> Option<bool>) -> Vec<(Range<u64>, &str, bool)> {
        let (mut counted, mut points) = (0, 0);
        let mut point_at = |byte: usize| {
            points += self.source[std::mem::replace(&mut counted, byte)..byte].chars().count() as u64;
            points
        };
        let runs = self.pieces.chunk_by(|left, right| proof(left.atom) == proof(right.atom));
        let stretches = runs.filter_map(|run| {
            let (is_proven, span) = (proof(run[0].atom)?, run[0].span.start..run[run.len() - 1].span.end);
            let text = self.source[span.clone()].trim_start();
            Some((point_at(span.end - text.len())..point_at(span.end), text, is_proven))
        });
        stretches.collect()
    }
}

/// What holds a word's place. Its brackets stay, since they often divide the line too.
fn placeholder(word: &str) -> String {
    // A quote after a backslash would not be safe without it.
    if word.contains('\\') {
        return "-".into();
    }
    let start = word.len() - word.trim_start_matches(BRACKETS).len();
    let core = word[start..].trim_end_matches(BRACKETS);
    let blank = match core {
        "" => return "-".into(),
        "0" => "1",
        _ if core == "-" || is_number(core) => "0",
        _ => "-",
    };
    [&word[..start], blank, &word[start + core.len()..]].concat()
}
