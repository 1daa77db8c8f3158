//! What changed since an older run, and where a source record went.

use bytes::Bytes;
use prober_provenance::{DatasetId, Kind, Question, RecordId, internal::*};
use proptest::{prelude::*, sample::Index};

use crate::{
    Tally,
    captured::{Captured, digest},
    case::{Case, Quirk, SOURCES, bits, case},
    check, plain, target,
    tools::{Mask, Words, any_tool, text},
};

fn output(case: &Case, kept: Mask) -> Vec<Words> {
    case.run(kept)[case.last()].iter().map(|row| row.words).collect()
}

fn copies(rows: &[Words], words: Words) -> u64 {
    rows.iter().filter(|&&row| row == words).count() as u64
}

/// The changes that lead from the `old` records of a case to the `new` ones, each with its bit.
fn changes(both: &Case, old: Mask, new: Mask) -> Vec<(Mask, Change, Bytes)> {
    let mut changes = Vec::new();
    for (dataset, rows) in (0..).zip(&both.run(both.everything())[..SOURCES]) {
        let mut next = RecordId::new(DatasetId(dataset), 1);
        for row in rows {
            let removal = Change::Removed(Restored { before: next, digest: digest(row.words) });
            if (old ^ new) & row.from != 0 {
                let change = if new & row.from != 0 { Change::Added(next) } else { removal };
                changes.push((row.from, change, text(row.words).into()));
            }
            next.position += u64::from(new & row.from != 0);
        }
    }
    changes
}

#[test]
fn the_changes_that_are_named_are_enough_and_each_is_needed() {
    let (asked, several) = (Tally::default(), Tally::default());
    check((plain(), any::<[Mask; 3]>(), any::<Index>()), |(both, [old, new, shared], pick)| {
        let [old, new] = [old, new].map(|own| (own | shared) & both.everything());
        let now = both.only(new);
        if output(&both, new).is_empty() {
            return Ok(());
        }
        let run = Captured::new(&now);
        let (written, words) = target(&now, &run, pick);
        let before = copies(&output(&both, old), words);
        let new_copies = copies(&output(&both, new), words).saturating_sub(before);
        if !asked.count(new_copies > 0) {
            return Ok(());
        }
        let (units, changes, texts): (Vec<Mask>, Vec<_>, Vec<_>) = changes(&both, old, new).into_iter().collect();
        // Pairing changes into edits is a guess, so any pairs must do.
        let edits = Vec::from_iter((1..changes.len()).step_by(3).map(|at| [at - 1, at]));
        let history = History { changes: &changes, texts: &texts, edits: &edits, shuffled: &[], new_copies };
        let (cause, ledger) = run.ask(|host| since(host, &Question::new(written, Kind::Any(1)), &history));
        let judged = ledger.judge(cause.claim);
        prop_assert!(judged.complete && judged.minimal, "{judged:?}");
        let made = cause.changes.unwrap().iter().fold(0, |made, &at| made | units[at]);
        let is_enough = |made: Mask| copies(&output(&both, old ^ made), words) > before;
        prop_assert!(is_enough(made), "{made:b} of {old:b} to {new:b} does not give {}", text(words));
        prop_assert!(!bits(made).any(|bit| is_enough(made ^ bit)), "{made:b} of {old:b} to {new:b} has a spare change");
        if several.count(made.count_ones() > 1) && made.count_ones() <= 4 {
            prop_assert!(
                !(0..made).any(|fewer| fewer & !made == 0 && is_enough(fewer)),
                "{made:b} holds a smaller set"
            );
        }
        Ok(())
    });
    assert!(asked.share() > 0.2 && several.share() > 0.1);
}

/// The records of which the dataset has more copies with a source record than without it.
fn owed_to(case: &Case, own: Mask, others: Mask) -> Vec<Words> {
    let (with, without) = (output(case, others | own), output(case, others));
    with.iter().copied().filter(|&words| copies(&with, words) > copies(&without, words)).collect()
}

fn check_displacement(cases: BoxedStrategy<Case>) -> f64 {
    let found = Tally::default();
    check((cases, any::<Index>()), |(case, pick)| {
        let (run, last) = (Captured::new(&case), DatasetId(case.last() as u32));
        let records =
            |at: usize| (1..=run.data[at].len() as u64).map(move |row| RecordId::new(DatasetId(at as u32), row));
        let record = *pick.get(&Vec::from_iter((0..SOURCES).flat_map(records)));
        let (own, written) = (run.mask([&record]), output(&case, case.everything()));
        let (absence, ledger) = run.ask(|host| why_not_from(host, last, record, &mut |_, _| Ok(())));
        let (judged, others, image) = (ledger.judge(absence.claim), case.everything() ^ own, owed_to(&case, own, 0));
        let is_seen =
            |others: Mask| !image.is_empty() && image.iter().all(|words| output(&case, others | own).contains(words));
        let gets_there = |others: Mask| !owed_to(&case, own, others).is_empty() || is_seen(others);
        let has_part = run.data[case.last()].iter().any(|row| row.from & own != 0);

        match &absence.blockers[..] {
            [none] if none.is_empty() => prop_assert!(has_part || gets_there(others), "{record:?} did not get there"),
            blockers => {
                let is_shorter = output(&case, others).len() < written.len();
                prop_assert!(
                    !is_shorter && (!absence.stops_at.is_empty() || !gets_there(others) || has_part || is_seen(others))
                );
                for removal in blockers.iter().map(|set| run.mask(set)) {
                    // Where an equal record got there, further copies that would take its place are not named.
                    let has_equal = image.iter().any(|words| written.contains(words));
                    prop_assert!(
                        gets_there(others ^ removal) || (has_equal && is_seen(others ^ removal)),
                        "{record:?} is still dropped without {removal:b}"
                    );
                    let is_plain = !has_equal && owed_to(&case, own, others).is_empty() && judged.complete;
                    let spare = bits(removal).find(|bit| gets_there(others ^ removal ^ bit));
                    prop_assert!(!is_plain || spare.is_none(), "{spare:?} of {removal:b} does not block {record:?}");
                }
                let could = (0..=others).any(|kept| kept & own == 0 && !owed_to(&case, own, kept).is_empty());
                if could && owed_to(&case, own, others).is_empty() && !found.count(!blockers.is_empty()) {
                    prop_assert!(!judged.complete, "{record:?} has blockers: {judged:?}");
                }
            }
        }
        Ok(())
    });
    found.share()
}

#[test]
fn a_record_gets_there_without_its_blockers_which_are_never_denied() {
    assert!(check_displacement(plain()) > 0.85);
    assert!(check_displacement(case(4..=8, any_tool(), Just(Quirk::None).boxed())) > 0.95);
}
