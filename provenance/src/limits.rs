//! The bounds that bear on whether an answer is true. Each says what the ledger is told when it is passed.
//!
//! A constant that only tunes the cost of a search stands beside that search.

/// Up to this many records, a set is run without each of them. Beyond it, a subset of what failed is taken to fail
/// too: `Assumption::Monotonic`.
pub(crate) const PROVEN_SET: u64 = 8;
/// In a larger set, an operator that seems to take each record on its own is not run without each:
/// `Assumption::PerRecord`.
pub(crate) const RUN_WITHOUT_EACH: usize = 100;
/// In a set larger than this, only a sample of the records are shown to be needed: `Doubt::LargeSet`.
pub(crate) const LARGE_SET: u64 = 500;
/// After this many sets have held up when run, the rest of a finished composition is taken as it stands:
/// `Assumption::Monotonic`.
pub(crate) const CONFIRMED_SETS: usize = 200;
/// A family is cut to its smallest sets beyond this many: `Doubt::ManySets`.
pub(crate) const MOST_SETS: usize = 20_000;
/// m disjoint pairs have 2^m hitting sets. Beyond this many, sets are found but not proved to be all:
/// `Doubt::ManySets`.
pub(crate) const MOST_REMOVALS: usize = 4096;
/// So many sets of blockers say all that there is to learn: `Doubt::ManySets`.
pub(crate) const MOST_BLOCKERS: usize = 10;

/// So many times, records that displace another are found among those most like it, and taken away. If it is still
/// displaced: `Doubt::ManyBlockers`.
pub(crate) const MOST_DISPLACEMENTS: usize = 32;
/// With no more source records than this, each blocker is shown to be needed among them all. With more, only among
/// the records most like the one that they block: `Assumption::Blocking`.
pub(crate) const PROVEN_AMONG: u64 = 200;

/// With no more source records than this, every subset can be tried. With more, `Doubt::NonMonotonic` spoils the
/// claim that there is no other set.
pub(crate) const EXHAUSTIBLE: usize = 10;
/// The same for blockers, which are otherwise guessed: `Doubt::GuessedInVain`.
pub(crate) const EXHAUSTIBLE_FOR_BLOCKERS: usize = 8;

/// How many executions of one operator are searched as a whole or indexed: `Doubt::ManyExecutions`.
pub(crate) const MOST_EXECUTIONS: usize = 256;
/// How many are evaluated for one subset of the sources: `Doubt::ManyExecutions`.
pub(crate) const MOST_AFFECTED: usize = 1024;
/// How many are probed before the rest are taken to behave alike: `Assumption::Monotonic`.
pub(crate) const MOST_PROBED: usize = 4;

/// An input this small is probed, and searched for the route taken, record by record. A larger one is probed where
/// operators usually break: `Assumption::Monotonic`.
pub(crate) const SMALL_INPUT: u32 = 32;
/// An input up to this size is replayed whole, to see that the operator still does what it did. For a larger one
/// that is `Assumption::Deterministic`.
pub(crate) const CHECKED_INPUT: u32 = 200;
/// The same where the replay's environment is not the capture's. It also bounds the inputs that are replayed whole
/// to tell which of several records was used: `Doubt::RouteUntold`.
pub(crate) const REPLAYED_WHOLE: u32 = 100_000;
/// An execution with more records than this is loaded whole only once halving it has failed. If it is then too large
/// to load: `Doubt::Excerpt`.
pub(crate) const LOADED_FREELY: u64 = 1 << 20;
/// An excerpt takes in so many copies of an output. Which of more was used: `Doubt::RouteUntold`.
pub(crate) const MOST_COPIES: usize = 1024;
/// An excerpt follows so many of the outputs of one execution through a shuffle. With more, what
/// arises is a guess: `Assumption::Monotonic`, or a set that is not shown to be minimal.
pub(crate) const MOST_SHUFFLED: usize = 4096;
/// So many records that a large execution has lost are listed: `Doubt::ManyOutputs`.
pub(crate) const MOST_LOST: usize = 100_000;
/// So many shards of a large execution's outputs are indexed, which the store can keep: `Doubt::ManyOutputs`.
pub(crate) const MOST_SHARDS: u32 = 16;
/// A set that was not searched is of no use beyond this size, and is not given: `Claim::Partial`.
pub(crate) const LARGEST_UNSEARCHED: usize = 1000;

/// A belief is right on average over the rates that it allows for, and less often at some. So the risk that a search by
/// sampling states is this many times what it believes: `Assumption::TwoRates`.
pub(crate) const RISK_MARGIN: f64 = 2.0;
/// A model has more than two rates, and each thing that is left out may lower its rate a little. A set is taken to do
/// much worse than the whole input if its measured rate makes that likelier than this: `Doubt::Weaker`.
pub(crate) const WEAKER: f64 = 0.95;
/// A set's rate is measured on at least so many executions.
pub(crate) const MEASURED: u32 = 10;
/// The whole input costs the most to run, and its rate is only for comparison. It gets as many if the set seems to do worse.
pub(crate) const MEASURED_WHOLE: u32 = 4;
/// A search that has not settled on a set after so many samples is given up: `Doubt::Unsure`.
pub(crate) const MOST_SAMPLES: u32 = 2000;
/// The whole input is sampled so often before a record is taken not to recur: `Doubt::Rare`. One that it gives a tenth of
/// the time is missed once in twenty-five questions.
pub(crate) const TRIES: u32 = 30;
/// The same where no operator is meant to answer by chance: `Doubt::NotReproducible`.
pub(crate) const TRIES_UNDECLARED: u32 = 8;
/// So many replays are repeated, and up to twice as many for a larger set, before an input is called needed that nothing
/// but their misses speaks for: `Assumption::Deterministic`.
pub(crate) const REPEATS: u8 = 4;
/// The same for the parts of a set's records: so many for each, and so many in all.
pub(crate) const REPEATS_OF_A_PART: u8 = 4;
pub(crate) const REPEATS_OF_PARTS: usize = 12;

/// Of more parts than this, only a sample are shown to be needed: `Doubt::UnprovenParts`.
pub(crate) const PROVEN_PARTS: usize = 150;
