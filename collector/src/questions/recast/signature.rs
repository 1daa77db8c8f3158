//! What makes two failures the same: the exit status, and the words of the line of stderr that names the error.
//!
//! Values count, since `KeyError: 17` is not `KeyError: 42`. What only tells where or when it happened does not: the
//! number of a line of input, a time at the start of the line, and any word that replays have shown to vary.

use prober_proto::v1;

/// Stands for what may differ.
const ANY: &str = "…";
/// A number after one of these says where in the input the error is.
const PLACES: [&str; 13] =
    ["line", "lines", "row", "position", "pos", "offset", "char", "column", "col", "byte", "nr", "fnr", "stdin"];
const ERROR_WORDS: [&str; 9] = ["error", "exception", "fatal", "panic", "fail", "assert", "abort", "invalid", "cannot"];
/// These report that something which they ran has failed, and not how.
const MESSENGERS: [&str; 4] = ["make:", "make[", "npm ", "note:"];
/// A log line's date and time are within so many words, and before those of the message.
const PREFIX_WORDS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Signature {
    hung: bool,
    status: i32,
    /// `None` where the stderr is not known.
    lines: Option<Vec<Line>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Line {
    /// `None` for one that may be any.
    words: Vec<Option<String>>,
    /// Any words may follow.
    is_open: bool,
}

impl Line {
    fn of(text: &str) -> Self {
        let is_of_prefix = |word: &&str| is_time(word) || !word.contains(char::is_lowercase);
        let prefix = text.split_whitespace().take(PREFIX_WORDS).take_while(is_of_prefix).count();
        Self::exact(
            text.split_whitespace().enumerate().map(|(at, word)| (at >= prefix || !is_time(word)).then_some(word)),
        )
    }

    fn exact<'w>(words: impl Iterator<Item = Option<&'w str>>) -> Self {
        Self { words: words.map(|word| word.map(str::to_owned)).collect(), is_open: false }
    }

    fn agrees_at(&self, other: &Self, at: usize) -> bool {
        other.words.get(at).is_some_and(|word| self.words[at].is_none() || self.words[at] == *word)
    }

    fn fits(&self, other: &Self) -> bool {
        (self.is_open || self.words.len() == other.words.len())
            && (0..self.words.len()).all(|at| self.agrees_at(other, at))
    }

    /// Gives up the words in which all the `others` differ, unless that leaves too little to know the error by.
    fn loosened(&self, others: &[&Self]) -> Option<Self> {
        let varies = |&at: &usize| others.iter().all(|other| !self.agrees_at(other, at));
        let (varying, mut line) = (Vec::from_iter((0..self.words.len()).filter(varies)), self.clone());
        if others.iter().all(|other| other.words.len() == self.words.len()) {
            varying.iter().for_each(|&at| line.words[at] = None);
        } else if others.iter().all(|other| !self.fits(other)) {
            line.words.truncate(varying.first().copied().unwrap_or(self.words.len()));
            line.is_open = true;
        }
        (line == *self || line.words.iter().flatten().count() > usize::from(!line.is_open) * varying.len())
            .then_some(line)
    }
}

impl Signature {
    pub(crate) fn of(failure: &v1::Failure) -> Self {
        match failure.hung {
            true => Self { hung: true, status: 0, lines: None },
            false => Self { hung: false, status: failure.status, lines: failure.stderr.as_deref().map(telling_lines) },
        }
    }

    pub(crate) fn fits(&self, failure: &v1::Failure) -> bool {
        let other = Self::of(failure);
        (self.hung, self.status) == (other.hung, other.status)
            && self.lines.as_ref().zip(other.lines).is_none_or(|(own, other)| {
                own.len() == other.len() && own.iter().zip(&other).all(|(own, other)| own.fits(other))
            })
    }

    /// Allows the words in which all of some failures differ from it. `None` if any is of another kind altogether.
    pub(crate) fn loosened(&self, failures: &[&v1::Failure]) -> Option<Self> {
        let own = self.lines.as_ref()?;
        let others = failures.iter().map(|failure| {
            let other = Self::of(failure);
            other.lines.filter(|lines| other.status == self.status && lines.len() == own.len())
        });
        let others: Vec<Vec<Line>> = others.collect::<Option<_>>()?;
        let loosened =
            |(at, line): (usize, &Line)| line.loosened(&Vec::from_iter(others.iter().map(|lines| &lines[at])));
        Some(Self { lines: Some(own.iter().enumerate().map(loosened).collect::<Option<_>>()?), ..*self })
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let shown = |line: &Line| {
            let words = line.words.iter().map(|word| word.as_deref().unwrap_or(ANY));
            Vec::from_iter(words.chain(line.is_open.then_some(ANY))).join(" ")
        };
        self.lines.iter().flatten().map(shown).collect()
    }

    /// The message, which often quotes the record.
    pub(super) fn hints(&self) -> String {
        self.lines().into_iter().filter(|line| !is_python_frame(line)).collect::<Vec<_>>().join("\n")
    }
}

fn is_python_frame(line: &str) -> bool {
    line.trim_start().starts_with("File \"")
}

/// The line that names the error, with Python's innermost frame before it, or the line that it introduces after it.
fn telling_lines(stderr: &str) -> Vec<Line> {
    let lines = Vec::from_iter(stderr.split(['\n', '\r']).filter(|line| !line.trim().is_empty()));
    let stands_alone = |line: &str| !line.starts_with(char::is_whitespace);
    let is_own = |line: &str| stands_alone(line) && !MESSENGERS.iter().any(|start| line.starts_with(start));
    let names_error = |line: &str| ERROR_WORDS.iter().any(|word| line.to_lowercase().contains(word));
    let frame = lines.iter().rposition(|line| is_python_frame(line));
    let raised = frame.and_then(|frame| (frame + 1..lines.len()).find(|&at| stands_alone(lines[at])));
    let headline = raised
        .or_else(|| lines.iter().rposition(|line| is_own(line) && names_error(line)))
        .or_else(|| lines.iter().rposition(|line| is_own(line)))
        .or(lines.len().checked_sub(1));
    let Some(headline) = headline else { return Vec::new() };

    // The folder differs in a replay, and the number is that of a line of code.
    let frame = frame.filter(|_| raised.is_some()).map(|frame| {
        let place =
            lines[frame].rsplit(['/', '\\']).next().unwrap_or_default().trim_start().trim_start_matches("File \"");
        Line::exact(format!("File \"{place}").split_whitespace().map(Some))
    });
    let sequel = lines.get(headline + 1).filter(|_| lines[headline].trim_end().ends_with(':'));
    frame
        .into_iter()
        .chain([&lines[headline]].into_iter().chain(sequel).map(|line| Line::of(&without_places(line))))
        .collect()
}

/// Such as "line 73", "FNR=73", "<stdin>:73", "-:73" and "orders.csv:73".
fn without_places(line: &str) -> String {
    let (mut kept, mut rest) = (String::new(), line);
    while let Some(start) = rest.find(|char: char| char.is_ascii_digit()) {
        let end = rest[start..].find(|char: char| !char.is_ascii_digit()).map_or(rest.len(), |length| start + length);
        kept += &rest[..start];
        let before = kept.trim_end_matches([' ', ':', '=', '#', '>']);
        let name = before.rsplit(|char: char| !char.is_alphabetic()).next().unwrap_or_default().to_lowercase();
        let word = kept.strip_suffix(':').and_then(|before| before.rsplit(' ').next()).unwrap_or_default();
        let is_file =
            word == "-" || word.ends_with(ANY) || (word.contains(['.', '/']) && word.ends_with(char::is_alphabetic));
        let is_place = is_file || (before.len() < kept.len() && PLACES.contains(&name.as_str()));
        kept += if is_place { ANY } else { &rest[start..end] };
        rest = &rest[end..];
    }
    kept + rest
}

fn is_time(word: &str) -> bool {
    let shape = String::from_iter(word.chars().map(|char| if char.is_ascii_digit() { '0' } else { char }));
    ["0000-00-00", "0000/00/00", "0:00:00"].iter().any(|form| shape.contains(form))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(stderr: &str) -> v1::Failure {
        v1::Failure { status: 1, stderr: Some(stderr.into()), hung: false }
    }

    fn python(folder: &str, line: u32, error: &str) -> String {
        format!(
            "read 5 rows\nTraceback (most recent call last):\n  File \"{folder}a.py\", line {line}, in f\n    g()\n{error}\n"
        )
    }

    #[test]
    fn the_same_error_at_another_place_or_time_is_the_same() {
        for (one, other) in [
            (&*python("/srv/", 4, "ValueError: bad row 900"), &*python("", 4, "ValueError: bad row 1")),
            ("jq: error (at <stdin>:73): null has no keys", "jq: error (at <stdin>:1): null has no keys"),
            ("awk: (FILENAME=- FNR=73) fatal: division by zero", "awk: (FILENAME=- FNR=1) fatal: division by zero"),
            ("sort: -:73: disorder: b", "sort: -:2: disorder: b"),
            ("skipped 3\n2026-01-02 10:11:12,5 ERROR no rate\nbye 9", "2026-01-03 11:00:00,7 ERROR no rate\nbye 0"),
            ("", "\n"),
        ] {
            assert!(Signature::of(&failure(one)).fits(&failure(other)), "{one}");
        }
    }

    #[test]
    fn another_value_error_frame_or_status_is_another_failure() {
        for (one, other) in [
            (&*python("", 4, "KeyError: 17"), &*python("", 4, "KeyError: 42")),
            (&*python("", 4, "AssertionError"), &*python("", 9, "AssertionError")),
            ("bad record {\"id\":17}", "bad record {\"id\":42}"),
            ("no rate\nmake: *** [all] Error 1", "no input\nmake: *** [all] Error 1"),
            (
                "thread 'main' panicked at a.rs:4:5:\nno rate\nnote: run",
                "thread 'main' panicked at a.rs:4:5:\nempty\nnote: run",
            ),
            ("Exception in main: no rate\n\tat A.f(A.java:3)", "Exception in main: empty\n\tat A.f(A.java:3)"),
            ("date: invalid date '2024-13-45'", "date: invalid date '2024-02-31'"),
            ("error: invalid record 42", "error: invalid record 17"),
            ("no rate", ""),
        ] {
            assert!(!Signature::of(&failure(one)).fits(&failure(other)), "{one}");
        }
        assert!(!Signature::of(&failure("x")).fits(&v1::Failure { status: 2, ..failure("x") }));
        assert!(!Signature::of(&failure("x")).fits(&v1::Failure { hung: true, ..failure("x") }));
    }

    #[test]
    fn only_words_in_which_all_the_others_differ_are_given_up() {
        let loosened = |own: &str, others: [&str; 2]| {
            Signature::of(&failure(own)).loosened(&others.map(failure).each_ref()).map(|signature| signature.lines())
        };
        assert_eq!(
            loosened("item 73 has no rate", ["item 72 has no rate", "item 74 has no rate"]).unwrap(),
            ["item … has no rate"]
        );
        assert_eq!(
            loosened("no such customer 17", ["no such customer 2", "no such customer 17"]).unwrap(),
            ["no such customer 17"]
        );
        assert_eq!(
            loosened("not numbers: 1 x 3", ["not numbers: x 3", "not numbers: 2 1 x 3"]).unwrap(),
            ["not numbers: …"]
        );
        assert_eq!(loosened("no rate here", ["an empty input", "a repeated key"]), None);
    }
}
