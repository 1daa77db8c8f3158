//! The questions, one to a file. Each names the definition or algorithm of the paper that it implements, and ends
//! with a claim for the ledger to judge.

mod all;
mod any;
mod displaced;
mod finder;
mod impact;
mod intersection;
mod question;
mod scope;
mod since;
mod trace;
mod union;
mod unique;
mod why_not;

pub use self::{
    displaced::why_not_from,
    question::{Kind, Question, Reply, Set},
    since::{Cause, Change, History, since},
    trace::{Loss, trace},
    why_not::{Absence, why_not},
};
use self::{finder::Finder, question::Listener};
use crate::{
    evidence::{Claim, Ledger},
    host::Host,
    model::{RecordId, Result},
};

/// Why is this record here? For [`Kind::Any`] and [`Kind::All`], `listener` hears of each set as soon as it is found.
pub fn why<'a>(host: Host<'a>, question: &Question, listener: &'a mut Listener<'a>) -> Result<Reply> {
    let (mut finder, mut reply) = (Finder::new(host, question, listener)?, Reply::default());
    let mut answer = || match question.kind {
        _ if !any::first(&mut finder, question.kind, &mut reply)? => Ok(Claim::Partial),
        Kind::Any(_) | Kind::All | Kind::Impact => all::enumerate(&mut finder),
        Kind::Union => union::enumerate(&mut finder),
        Kind::Intersection => intersection::find(&mut finder, &mut reply.records),
        Kind::Unique => unique::test(&mut finder, &mut reply.unique),
    };
    let claim = host.ledger.within_budget(answer())?.unwrap_or_default();
    match question.kind {
        Kind::Union => reply.records = impact::counts(&finder),
        Kind::Impact => reply.records = impact::ranked(&finder),
        _ => {}
    }
    // That there is no second set is worth nothing unless it holds.
    reply.unique = reply.unique.filter(|_| host.ledger.judge(claim).complete);
    Ok(Reply { claim, sets: finder.admitted().count(), ..reply })
}

/// The same about a record at which the trail ends: it is its own only minimal set.
pub fn of_origin(
    ledger: &Ledger,
    record: RecordId,
    kind: Kind,
    max_size: Option<usize>,
    listener: &mut Listener,
) -> Result<Reply> {
    let sets = usize::from(max_size != Some(0));
    let mut reply = Reply { claim: Claim::Sets, sets, ..Reply::default() };
    ledger.gave_set(true);
    match kind {
        Kind::Unique => reply.unique = Some(sets == 1),
        _ if sets == 0 => {}
        Kind::Any(_) | Kind::All => listener(Set { records: vec![record], minimal: true, ..Set::default() })?,
        Kind::Union | Kind::Intersection | Kind::Impact => reply.records.push((record, 1)),
    }
    Ok(reply)
}
