//! Searches over sets of units. They know nothing of records or operators: only an oracle knows what a unit is.

mod belief;
mod cells;
mod dualize;
mod family;
mod hints;
mod keys;
mod oracle;
mod rates;
mod sampling;
mod search;
mod terms;
mod texts;
mod words;

pub use self::rates::Rate;
pub(crate) use self::{
    dualize::Dualizer,
    family::Family,
    hints::{Ranker, Ranking, Sought},
    keys::{Joiner, Key, Strand},
    oracle::{Failures, Oracle, Subset, Unit, Verdict, ranges},
    rates::Rates,
    sampling::{Sampling, until_it_recurs},
    search::{bisect, exhaust, halve, halve_until, in_order, polish, shrink},
    terms::Vocabulary,
    texts::Texts,
    words::each_word,
};
