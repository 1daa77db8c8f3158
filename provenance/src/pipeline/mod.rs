//! A graph of executions, taken as one operator. That is the truth, but too dear to search, so:
//!
//! 1. `derive` walks back from the target, along the way that each execution took.
//! 2. `evaluate`, with `flow`, runs the pipeline on that small set, to confirm it and to minimise it again.
//! 3. `compose` combines all the ways known so far, and says which executions could have more.
//! 4. `whole` searches the pipeline as one operator after all, if step 2 shows that the others cannot be trusted.
//!
//! Where records are edited, or an operator answers by chance, nothing can be composed. Each `trial` then runs them all.

mod compose;
mod derive;
mod effect;
mod evaluate;
mod explainers;
mod flow;
mod links;
mod streamed;
mod trial;
mod whole;

pub(crate) use self::{
    compose::{Composed, compose},
    derive::{Derivation, Guide, derive, derive_with, presume, retrace},
    effect::Effect,
    evaluate::{Target, World},
    explainers::Pipeline,
    flow::{Certainty, Flow, Setup},
    streamed::Streamed,
    trial::Trial,
    whole::{Sources, Whole},
};
