//! The mathematics of Prober, with no network, disk or process in sight. `docs/glossary.md` defines its words.
//!
//! Each module uses only those above it:
//!
//! | module | job |
//! |---|---|
//! | `model`, `parts`, `limits` | the nouns, and the bounds that bear on whether an answer is true |
//! | `sets` | searches over units, given an oracle |
//! | `evidence` | the ledger, and the one function that judges an answer by it |
//! | `host` | what the caller provides: records, executions and a budget |
//! | `streams` | compares outputs that are too large to hold |
//! | `operator` | explains one execution |
//! | `pipeline` | evaluates, walks and composes a graph of executions |
//! | `kinds`, `learn` | one file for each question |
//! | `released` | [`Inquiry`] and [`Run`], the stable front over all this |

mod attribution;
mod evidence;
mod host;
mod kinds;
mod learn;
mod limits;
mod model;
mod operator;
mod parts;
mod pipeline;
mod released;
mod sets;
mod streams;

pub use attribution::Attribution;
pub use kinds::{Kind, Question};
pub use learn::{Indexed, Profile, Property, Refutation, Shape};
pub use model::{
    DatasetId, Declared, Digest as Value, ExecutionId, Fed, Hop, Input, Method, Outcome, Port, RecordId, Spec, Stop,
    Written,
};
pub use released::{Answer, Blockers, Explanation, Findings, Inquiry, Note, Run, Table, Trace, Traits};

/// What only Prober's own crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        evidence::{Assumption, Claim, Doubt, Judgement, Ledger, Warning},
        host::{
            Attempt, Budget, Bulk, Digests, Executor, Extent, Host, Link, Node, Outline, Portion, Properties,
            Readiness, Records, Shard, Spilled, Streams, Tape,
        },
        kinds::{
            Absence, Cause, Change, DEFAULT_CONFIDENCE, History, Loss, Odds, Reply, Set, of_origin, since, trace, why,
            why_not, why_not_from,
        },
        learn::{index, profile},
        model::{Digest, Restored, bag},
        parts::{Atom, Edit, Editor, Grain, Reduction},
        sets::Rate,
    };
}
