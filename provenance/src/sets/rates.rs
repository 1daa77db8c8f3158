//! The model of chance: a record appears at one rate from any set that holds its cause, and at no more than half that
//! rate from any other. Neither rate is known, so every likelihood is an average over a grid of both.

use std::ops::{Add, Sub};

use foldhash::HashMap;

/// The rate with the cause, and its prior weight. The record was seen, which speaks against the lowest.
const WITH_CAUSE: [(f64, f64); 12] = [
    (0.05, 0.0003),
    (0.1, 0.002),
    (0.2, 0.012),
    (0.3, 0.036),
    (0.4, 0.07),
    (0.5, 0.12),
    (0.6, 0.125),
    (0.7, 0.125),
    (0.8, 0.125),
    (0.9, 0.125),
    (0.97, 0.11),
    (0.997, 0.15),
];
/// The rate without it, as a share of the rate with it, and its prior weight.
const WITHOUT_CAUSE: [(f64, f64); 6] =
    [(0.001, 0.28), (0.03, 0.14), (0.08, 0.17), (0.16, 0.17), (0.3, 0.15), (0.5, 0.09)];
/// A point of the grid is left out if another is e to this power times as likely.
const NEGLIGIBLE: f64 = 12.0;

/// How often some executions gave the record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rate {
    pub times: u32,
    pub of: u32,
}

impl Rate {
    pub(crate) fn once(is_hit: bool) -> Self {
        Self { times: is_hit.into(), of: 1 }
    }

    pub(super) fn share(self) -> f64 {
        f64::from(self.times) / f64::from(self.of.max(1))
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { times: self.times + other.times, of: self.of + other.of }
    }
}

impl Sub for Rate {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { times: self.times - other.times, of: self.of - other.of }
    }
}

/// How well the model explains one division of the executions into those with the cause and those without.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    pub(super) ln_likelihood: f64,
    /// The rates that are then to be expected: with the cause, and without.
    pub(super) rates: [f64; 2],
}

struct Point {
    ln_weight: f64,
    rates: [f64; 2],
    /// For each rate: the logarithms of the chances of a hit and of a miss.
    ln_chances: [[f64; 2]; 2],
}

pub(crate) struct Rates {
    grid: Vec<Point>,
    known: HashMap<[Rate; 2], Fit>,
}

impl Rates {
    pub(crate) fn new() -> Self {
        let point = |(with, weight): (f64, f64), (share, other_weight): (f64, f64)| {
            let rates = [with, with * share];
            let ln_chances = rates.map(|rate| [rate.ln(), (1.0 - rate).ln()]);
            Point { ln_weight: (weight * other_weight).ln(), rates, ln_chances }
        };
        let grid = WITH_CAUSE.into_iter().flat_map(|with| WITHOUT_CAUSE.map(|without| point(with, without)));
        Self { grid: grid.collect(), known: HashMap::default() }
    }

    /// The chance that some executions lacked the cause, given others that had it, if that was even beforehand.
    pub(crate) fn chance_of_lacking(&mut self, doubtful: Rate, with_cause: Rate) -> f64 {
        let (alike, worse) = (self.fit(with_cause + doubtful, Rate::default()), self.fit(with_cause, doubtful));
        1.0 / (1.0 + (alike.ln_likelihood - worse.ln_likelihood).exp())
    }

    pub(super) fn fit(&mut self, with_cause: Rate, without: Rate) -> Fit {
        let (grid, seen) = (&self.grid, [with_cause, without]);
        *self.known.entry(seen).or_insert_with(|| {
            let ln_weight = |point: &Point| {
                let sides = seen.iter().zip(point.ln_chances);
                let ln_chance = |(Rate { times, of }, [hit, miss]): (&Rate, [f64; 2])| {
                    f64::from(*times) * hit + f64::from(of - times) * miss
                };
                point.ln_weight + sides.map(ln_chance).sum::<f64>()
            };
            let ln_weights = Vec::from_iter(grid.iter().map(ln_weight));
            let highest = ln_weights.iter().copied().fold(f64::MIN, f64::max);
            let (mut total, mut rates) = (0.0, [0.0; 2]);
            for (point, ln_weight) in grid.iter().zip(ln_weights).filter(|(_, it)| highest - it < NEGLIGIBLE) {
                let weight = (ln_weight - highest).exp();
                total += weight;
                rates = [0, 1].map(|side| rates[side] + weight * point.rates[side]);
            }
            Fit { ln_likelihood: highest + total.ln(), rates: rates.map(|sum| sum / total) }
        })
    }
}
