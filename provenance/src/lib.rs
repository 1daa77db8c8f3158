//! The mathematics of Prober, with no network, disk or process in sight.
//!
//! A **MISet** of an output is a subset of the input that yields it, and from which nothing can be left out. The
//! modules build on each other in this order:
//!
//! | module | job | in the paper |
//! |---|---|---|
//! | `search` | shrinks a yielding set to a MISet | replaces the algorithm for one MISet |
//! | `hints` | guesses where to look first | |
//! | `dualize` | says where a further MISet could hide | replaces the algorithm for k MISets |
//! | `family` | combines families of MISets | replaces the composition table |
//! | `attribution` | narrows all outputs at once | one-to-one and one-to-many operators |
//! | `inquiry` | asks all this of a whole [`Run`] | the kinds of provenance, MASets, properties |

mod attribution;
mod dualize;
mod family;
mod hints;
mod inquiry;
mod run;
mod search;

pub use attribution::Attribution;
pub use inquiry::{
    Answer, Blockers, Explanation, Findings, Hop, Indexed, Inquiry, Kind, Note, Profile, Property, Question,
    Refutation, Shape, Trace,
};
pub use run::{
    DatasetId, Declared, ExecutionId, Fed, Input, Method, Outcome, Port, RecordId, Run, Spec, Stop, Table, Traits,
    Value, Written,
};
