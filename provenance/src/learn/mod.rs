//! Learning about one operator from executions that no single question asked for.

mod index;
mod profile;
mod shards;

pub use self::{
    index::{Indexed, index},
    profile::{Profile, Property, Refutation, Shape, profile},
};
