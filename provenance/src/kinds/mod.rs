//! The questions, one to a file. Each names the definition or algorithm of the paper that it implements, and ends
//! with a claim for the ledger to judge.

mod all;
mod any;
mod chance;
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
mod within;

pub use self::{
    displaced::why_not_from,
    question::{DEFAULT_CONFIDENCE, Kind, Odds, Question, Reply, Set},
    since::{Cause, Change, History, since},
    trace::{Loss, trace},
    why_not::{Absence, why_not},
};
use self::{finder::Finder, question::Listener};
use crate::{
    evidence::{Claim, Ledger},
    host::Host,
    model::{RecordId, Result, Stop},
    operator::CHANCE_NOTICED,
};

/// Why is this record here? For [`Kind::Any`] and [`Kind::All`], `listener` hears of each set as soon as it is found.
pub fn why<'a>(host: Host<'a>, question: &Question, listener: &'a mut Listener<'a>) -> Result<Reply> {
    let (mut finder, mut reply) = (Finder::new(host, question, listener)?, Reply::default());
    let mut answer = || match question.kind {
        _ if !first(&mut finder, question.kind, &mut reply)? => Ok(Claim::Partial),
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

/// Finds the first set, by sampling if an operator is known to answer by chance or turns out to. Tells whether the search
/// may go on from it.
fn first(finder: &mut Finder, kind: Kind, reply: &mut Reply) -> Result<bool> {
    let mut is_noticed = false;
    loop {
        let found = chance::scout(finder, kind, is_noticed).and_then(|scouted| match scouted {
            Some(scouted) => chance::first(finder, kind, scouted, reply),
            None => any::first(finder, kind, reply),
        });
        if !matches!(&found, Err(Stop::Broken(cause)) if cause == CHANCE_NOTICED) {
            return found;
        }
        // If warm replays are to blame, this ends the answer, and the host starts it again without them.
        finder.pipeline.host.executor.cold(&mut || Ok(()))?;
        finder.forget_sets();
        is_noticed = true;
    }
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
