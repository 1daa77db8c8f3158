//! Counting what calls to a language model have used.

use crate::v1::Tokens;

impl Tokens {
    /// Those of prompts and replies together.
    pub fn total(self) -> u64 {
        self.input.saturating_add(self.output)
    }

    /// What these calls and some others have used.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            output: self.output.saturating_add(other.output),
            estimated: self.estimated || other.estimated,
        }
    }
}
