//! Just enough of the shell's grammar to cut a pipeline into stages and words. Each keeps its spelling.

/// A word, or a redirection such as `<` or `2>`.
#[derive(Clone)]
pub(super) struct Word {
    pub(super) written: String,
}

impl Word {
    pub(super) fn new(written: impl Into<String>) -> Self {
        Self { written: written.into() }
    }

    /// Without its quotes, and with `~` expanded.
    pub(super) fn value(&self) -> String {
        let value = shlex::split(&self.written).filter(|words| words.len() == 1).and_then(|mut words| words.pop());
        let value = value.unwrap_or_else(|| self.written.clone());
        match std::env::home_dir().filter(|_| self.written.starts_with("~/")) {
            Some(home) => format!("{}{}", home.display(), &value[1..]),
            None => value,
        }
    }
}

/// The words of each stage.
pub(super) fn stages(pipeline: &str) -> Result<Vec<Vec<Word>>, String> {
    let (mut stages, mut words, mut word) = (Vec::new(), Vec::new(), String::new());
    let end_word = |word: &mut String, words: &mut Vec<Word>| {
        words.extend((!word.is_empty()).then(|| Word::new(std::mem::take(word))));
    };
    // What would close each quote or bracket that is open.
    let mut open: Vec<char> = Vec::new();
    let mut chars = pipeline.trim().trim_end_matches(';').chars().peekable();
    while let Some(c) = chars.next() {
        match (open.last().copied(), c) {
            (Some(closer), _) if c == closer => _ = open.pop(),
            (Some('\''), _) => {}
            (_, '\\') => {
                word.extend(chars.next().filter(|&next| next != '\n').map(|next| format!("\\{next}")));
                continue;
            }
            (Some('"'), '(') if word.ends_with('$') => open.push(')'),
            (_, '`') => open.push(c),
            (Some('"'), _) => {}
            (_, '\'' | '"') => open.push(c),
            (_, '(') => open.push(')'),
            (_, '{') => open.push('}'),
            (Some(_), _) => {}
            (None, '|') if !matches!(chars.peek(), Some('|' | '&')) => {
                end_word(&mut word, &mut words);
                stages.push(std::mem::take(&mut words));
                continue;
            }
            (None, '&') if word.ends_with('>') => {}
            (None, '\n') if words.is_empty() && word.is_empty() => continue,
            (None, '|' | '&' | ';' | '\n') => {
                let remedy = "join commands with | alone, put them in ( ), or use `prober init --watch`";
                return Err(format!("this is more than one pipeline: {remedy}"));
            }
            (None, '<' | '>') if !matches!(chars.peek(), Some('(' | '&')) => {
                if !word.bytes().all(|byte| byte.is_ascii_digit()) {
                    end_word(&mut word, &mut words);
                }
                word.push(c);
                word.extend(chars.next_if_eq(&c));
                end_word(&mut word, &mut words);
                continue;
            }
            (None, '#') if word.is_empty() => {
                while chars.next_if(|&next| next != '\n').is_some() {}
                continue;
            }
            (None, _) if c.is_whitespace() => {
                end_word(&mut word, &mut words);
                continue;
            }
            (None, _) => {}
        }
        word.push(c);
    }
    end_word(&mut word, &mut words);
    stages.push(words);
    match open.last() {
        Some(closer) => Err(format!("the shell pipeline lacks a closing {closer}")),
        None if stages.iter().any(Vec::is_empty) => Err("a stage of the shell pipeline is empty".into()),
        None => Ok(stages),
    }
}
