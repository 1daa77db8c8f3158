//! Searches over sets of units. They know nothing of records or operators: only an oracle knows what a unit is.

mod dualize;
mod family;
mod hints;
mod oracle;
mod search;

pub(crate) use self::{
    dualize::Dualizer,
    family::Family,
    hints::{Ranker, Ranking, Sought, Texts},
    oracle::{Failures, Oracle, Subset, Unit, Verdict},
    search::{bisect, exhaust, halve, halve_until, polish, shrink},
};
