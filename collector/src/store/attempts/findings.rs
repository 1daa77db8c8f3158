//! What comparing a run's attempts has shown. It is stored, because the records may expire and are slow to read again.
//!
//! Every attempt here has been compared with every other.

use std::collections::{BTreeSet, HashMap};

use prost::Message;

use super::{AUTO, compare, rivalry, sketch, successes};
use crate::store::{CaptureMeta, Change, Durability, Reader, Result, keys::Table, model::Attempt};

/// One is enough unless it is withdrawn itself. An empty attempt would otherwise list every other.
const MOST_EXCEEDERS: usize = 4;

#[derive(Default)]
pub(in crate::store) struct Findings {
    attempts: HashMap<u32, Attempt>,
    is_loaded: bool,
    unsaved: BTreeSet<u32>,
}

impl Findings {
    pub(super) fn exceeded_by(&self, capture: u32) -> &[u32] {
        self.attempts.get(&capture).map_or(&[], |attempt| &attempt.exceeded_by)
    }

    /// A digest of a port's records in any order, if it had some.
    pub(super) fn sum(&self, capture: u32, port: usize) -> Option<u64> {
        Some(self.attempts.get(&capture)?.ports.get(port)?.sum).filter(|&sum| sum != 0)
    }

    /// Compares the attempts that have succeeded since the last time with their rivals.
    pub(in crate::store) fn bring_up_to_date(&mut self, reader: &mut Reader) -> Result<()> {
        let (store, run) = (reader.store.clone(), reader.run.clone());
        if !self.is_loaded {
            store.scan(Table::Attempt.all(&[run.meta.id]), |attempt: Attempt| {
                self.attempts.insert(attempt.capture, attempt);
                Ok(true)
            })?;
            self.is_loaded = true;
        }
        let mut rivalries: HashMap<_, Vec<&CaptureMeta>> = HashMap::new();
        successes(&run).into_iter().for_each(|capture| rivalries.entry(rivalry(capture)).or_default().push(capture));
        for rivals in rivalries.values().filter(|rivals| rivals.len() > 1) {
            self.compare(reader, rivals)?;
        }

        if !self.unsaved.is_empty() {
            let put = |number: &u32| {
                Change::Put(Table::Attempt.key(&[run.meta.id, (*number).into()]), self.attempts[number].encode_to_vec())
            };
            // A store that cannot be written still answers.
            if store.write_derived(run.meta.id, self.unsaved.iter().map(put).collect(), Durability::Lazy).is_ok() {
                self.unsaved.clear();
            }
        }
        Ok(())
    }

    /// Changes nothing if it fails.
    fn compare(&mut self, reader: &mut Reader, rivals: &[&CaptureMeta]) -> Result<()> {
        let mut new = HashMap::new();
        for capture in rivals.iter().filter(|capture| !self.attempts.contains_key(&capture.number)) {
            let ports =
                (0..capture.ports.len()).map(|port| sketch::of(reader, capture, port)).collect::<Result<_>>()?;
            new.insert(capture.number, Attempt { capture: capture.number, ports, exceeded_by: Vec::new() });
        }
        let attempt = |number: u32| new.get(&number).unwrap_or_else(|| &self.attempts[&number]);
        let all: Vec<compare::Sketched> = rivals.iter().map(|&capture| (capture, attempt(capture.number))).collect();
        let newcomers = Vec::from_iter(all.iter().copied().filter(|(capture, _)| new.contains_key(&capture.number)));

        let mut found: HashMap<u32, Vec<u32>> = HashMap::new();
        for &whole in &all {
            let is_wanted = |(part, attempt): &compare::Sketched| {
                attempt.exceeded_by.len() + found.get(&part.number).map_or(0, Vec::len) < MOST_EXCEEDERS
            };
            let parts = if new.contains_key(&whole.0.number) { &all } else { &newcomers };
            let parts = parts.iter().copied().filter(|&part| compare::may_exceed(whole, part)).filter(is_wanted);
            let mut parts = Vec::from_iter(parts);
            if whole.0.open.partition == AUTO {
                compare::sift(reader, whole.0, &mut parts)?;
            }
            for (part, _) in parts {
                if compare::exceeds(reader, whole.0, part)? {
                    found.entry(part.number).or_default().push(whole.0.number);
                }
            }
        }

        self.unsaved.extend(new.keys().chain(found.keys()));
        self.attempts.extend(new);
        for (part, wholes) in found {
            self.attempts.entry(part).and_modify(|attempt| attempt.exceeded_by.extend(wholes));
        }
        Ok(())
    }
}
