//! Finding one way through an execution by running it on subsets: guesses and keys first, then halving.

use super::{
    derived,
    filler::{Masking, trim},
    group::GroupSearch,
    guesses::{Guess, Guesser, SMALL_GUESS},
    monitor::Monitor,
};
use crate::{
    evidence::Doubt,
    limits::SMALL_INPUT,
    model::{Goal, Result, Stop, Written},
    sets::{Oracle, Subset, Unit, Verdict, bisect, halve, halve_until, in_order, polish},
};

/// Once halving needs this many blocks, it is worth asking whether some only hold places.
const DENSE_BLOCKS: usize = 4;
/// Unless an operator is known to group or join, hints of up to so many inputs are tried before its keys.
const HINTS_BEFORE_KEYS: usize = 16;
/// If so many inputs of a group prove needed, the others are taken to be.
const SAMPLED: u64 = 3;

/// A way, or else the verdict on all the inputs that were allowed.
pub(super) type Found = std::result::Result<Subset, Verdict>;

pub(super) struct Search<'m, 'a> {
    monitor: &'m mut Monitor<'a>,
    guesser: &'m mut Guesser<'a>,
    goal: Goal,
    /// An output that meets the goal.
    example: Written,
    /// Inputs to try first and to leave out last.
    pub(super) likeliest: Vec<Unit>,
    /// The search has a budget of its own, which ends at the first sign that the operator is erratic.
    pub(super) impatient: bool,
    /// A group will do for a way, because whoever confirms the composed set will minimise that.
    pub(super) is_hasty: bool,
    /// The smallest set seen to meet the goal, for when the budget ends before a way is reached.
    pub(super) best_so_far: Option<Subset>,
}

impl Oracle for Search<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        if self.has_given_up() {
            return Err(Stop::Budget);
        }
        // Exact proof is for whoever confirms the composed set. It is got here only if that is quicker, in parallel.
        let exact = exact && (self.monitor.is_verifying() || self.width() > 1);
        self.monitor.test(self.goal, subsets, exact)
    }

    fn width(&self) -> usize {
        self.monitor.host.budget.jobs()
    }

    fn batch(&self) -> usize {
        self.monitor.host.budget.batch()
    }
}

impl<'m, 'a> Search<'m, 'a> {
    pub(super) fn new(
        monitor: &'m mut Monitor<'a>,
        guesser: &'m mut Guesser<'a>,
        goal: Goal,
        example: Written,
    ) -> Self {
        Self {
            monitor,
            guesser,
            goal,
            example,
            likeliest: Vec::new(),
            impatient: false,
            is_hasty: false,
            best_so_far: None,
        }
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.impatient && self.monitor.is_erratic()
    }

    /// A way within `allowed`, which misses part of each of the known `ways`. The `leads` are tried before any hint.
    pub(super) fn find(&mut self, allowed: &Subset, ways: &[Subset], mut leads: Vec<Guess>) -> Result<Found> {
        // A further way mostly shares inputs with the known ones, and those are few and cheap to feed.
        let known = ways.iter().fold(Subset::new(), |known, way| known | way) & allowed;
        if self.test(&known)? == Verdict::Yes {
            return self.shrink(&known, &Guess::tight([])).map(Ok);
        }
        if self.monitor.is_unavailable() {
            return Ok(Err(Verdict::Unknown));
        }
        leads.extend(ways.last().and_then(|way| Guess::twins(&self.monitor.captured, way, allowed)));
        if let Some(way) = self.try_guesses(&known, &leads)? {
            return Ok(Ok(way));
        }

        let fresh = allowed - &known;
        let mut guesses = self.guesser.guesses(self.example, self.goal, &fresh, &self.likeliest)?;
        // Most removals of an enumeration hide nothing, and one execution on all that is allowed shows it.
        let late = guesses.split_off(if ways.is_empty() { guesses.len() } else { cheap(&guesses) });
        let group = self.guesser.groups.get(&self.goal).map(|group| Guess::wide(group & &fresh));
        let found = match group {
            None if ways.is_empty() && allowed.len() > SMALL_INPUT.into() => self.try_with_keys(allowed, &guesses)?,
            _ => self.try_guesses(&known, &Vec::from_iter(guesses.into_iter().chain(group)))?,
        };
        if let Some(way) = found {
            return Ok(Ok(way));
        }
        let on_everything = self.test(allowed)?;
        Ok(match (self.try_guesses(&known, if on_everything == Verdict::No { &[] } else { &late })?, on_everything) {
            (Some(way), _) => Ok(way),
            (None, Verdict::Yes) => {
                let likeliest = self.likeliest.iter().copied().filter(|&index| fresh.contains(index));
                let inputs = likeliest.chain(&fresh - Subset::from_iter(&self.likeliest));
                Ok(self.shrink(&known, &Guess::wide(inputs))?)
            }
            (None, verdict) => Err(verdict),
        })
    }

    /// A way that starts from the inputs that an output was made from. If they do not suffice, as many of the `others`
    /// are added as it takes. `None` if even all of those do not help.
    pub(super) fn find_from(&mut self, made_from: &Subset, others: &Subset) -> Result<Option<Subset>> {
        if self.is_seen_to_meet(made_from)? {
            return self.shrink_group(made_from.clone()).map(Some);
        }
        let mut set = made_from | derived::earlier(self.monitor, self.example)?;
        let counts_earlier = set != *made_from && self.is_seen_to_meet(&set)?;
        if !counts_earlier {
            set |= others;
            if !self.is_seen_to_meet(&set)? {
                return Ok(None);
            }
        }
        self.best_so_far = Some(set.clone());
        if !(counts_earlier && self.seems_dense(&set)?) {
            let spares = Vec::from_iter(&set - made_from);
            let halved = halve(self, &mut set, &spares);
            self.best_so_far = Some(set.clone());
            halved?;
        }
        self.shrink_group(set).map(Some)
    }

    fn is_seen_to_meet(&mut self, set: &Subset) -> Result<bool> {
        Ok(self.monitor.test(self.goal, std::slice::from_ref(set), true)? == [Verdict::Yes])
    }

    /// Tries the cheapest guesses without each input of a way. An answer that rests on "without this record it fails"
    /// is wrong for an operator such as `comm`, and a guess that works all the same shows the monitor that.
    pub(super) fn challenge(&mut self, way: &Subset) -> Result<()> {
        for member in way.iter().take(SMALL_GUESS) {
            let allowed = self.monitor.captured.all() - Subset::from([member]);
            let guesses = self.guesser.guesses(self.example, self.goal, &(&allowed - way), &[])?;
            let twins = Guess::twins(&self.monitor.captured, way, &allowed);
            for guess in twins.iter().chain(&guesses[..cheap(&guesses)]) {
                self.monitor.test(self.goal, &[way & &allowed | Subset::from_iter(&guess.inputs)], true)?;
                // It may be only the rest of the way that makes the operator crash without this member.
                if self.monitor.lacks_input(&allowed) {
                    let alone = guess.inputs.iter().take(SMALL_GUESS).map(|&index| Subset::from([index]));
                    self.monitor.test(self.goal, &Vec::from_iter(alone), true)?;
                }
            }
        }
        Ok(())
    }

    /// A guess is run even where monotonicity says that it must fail: that is how its absence comes to light.
    fn try_guesses(&mut self, known: &Subset, guesses: &[Guess]) -> Result<Option<Subset>> {
        for guess in guesses.iter().filter(|guess| !guess.inputs.is_empty()) {
            if self.is_seen_to_meet(&(known | Subset::from_iter(&guess.inputs)))? {
                return self.shrink(known, guess).map(Some);
            }
        }
        Ok(None)
    }

    /// Tries the guesses, and the keys in their midst: as soon as the operator seems to add records up.
    fn try_with_keys(&mut self, allowed: &Subset, guesses: &[Guess]) -> Result<Option<Subset>> {
        let (learned, mut tried) = (self.guesser.learned_keys(self.monitor.dataset())?, 0);
        for guess in guesses.iter().take_while(|guess| guess.tight || guess.inputs.len() <= HINTS_BEFORE_KEYS) {
            if !guess.tight && (self.monitor.is_erratic() || !learned.is_empty()) {
                break;
            } else if let Some(way) = self.try_guesses(&Subset::new(), std::slice::from_ref(guess))? {
                return Ok(Some(way));
            }
            tried += 1;
        }
        if self.has_given_up() {
            return Err(Stop::Budget);
        }
        let (_, output) = self.monitor.host.records.record(self.example.record())?;
        let mut search =
            GroupSearch { monitor: self.monitor, joiner: &mut self.guesser.joiner, goal: self.goal, allowed };
        match search.find(&output, &learned)? {
            Some(group) => self.shrink_group(group).map(Some),
            None => self.try_guesses(&Subset::new(), &guesses[tried..]),
        }
    }

    /// A sum needs all of its group, which would take an execution for each input to show. A maximum needs one.
    fn shrink_group(&mut self, mut group: Subset) -> Result<Subset> {
        self.guesser.groups.insert(self.goal, group.clone());
        self.best_so_far = Some(group.clone());
        let mut is_dense = group.len() <= SMALL_GUESS as u64 || self.seems_dense(&group)?;
        let mut seen = foldhash::HashSet::default();
        let distinct =
            Subset::from_iter(group.iter().filter(|&at| seen.insert(self.monitor.captured.inputs[at as usize])));
        if !is_dense && distinct != group && self.test(&distinct)? == Verdict::Yes {
            (is_dense, group) = (self.seems_dense(&distinct)?, distinct);
        }
        if is_dense && self.is_hasty && group.len() > SMALL_GUESS as u64 {
            return Ok(group);
        }
        let ranking = self.guesser.ranking(self.example, self.goal)?;
        let inputs = in_order(&group, &[&self.likeliest[..], &ranking.order].concat());
        self.shrink(&Subset::new(), &Guess { inputs, tight: is_dense })
    }

    fn seems_dense(&mut self, group: &Subset) -> Result<bool> {
        for sample in 0..SAMPLED {
            let member = group.select((group.len() * (2 * sample + 1) / (2 * SAMPLED)) as u32);
            if self.test(&(group - Subset::from_iter(member)))? == Verdict::Yes {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Shrinks `known` and the guess, which together meet the goal, to a way.
    fn shrink(&mut self, known: &Subset, guess: &Guess) -> Result<Subset> {
        let mut set = known | Subset::from_iter(&guess.inputs);
        let shrunk = self.shrink_in_place(&mut set, known, guess);
        self.best_so_far = Some(set.clone());
        shrunk.map(|()| set)
    }

    fn shrink_in_place(&mut self, set: &mut Subset, known: &Subset, guess: &Guess) -> Result<()> {
        let per_record = self.monitor.host.node(self.monitor.dataset()).properties.per_record;
        match self.goal {
            Goal::Copies(_, 1) if per_record && guess.inputs.len() > 1 => match bisect(self, &guess.inputs)? {
                Some(single) => {
                    *set = single;
                    return Ok(());
                }
                None => self.monitor.doubt(Doubt::WrongShape),
            },
            // Many copies from as many inputs: the check of the composed set will do, without another here.
            Goal::Copies(_, copies) if guess.tight && copies as usize > SMALL_GUESS && set.len() == copies.into() => {
                return Ok(());
            }
            _ => {}
        }
        if !guess.tight {
            let filler = self.halve_to_filler(set, &guess.inputs)?;
            trim(self, set, &filler)?;
            if !filler.is_empty() && set.len() > SMALL_INPUT.into() {
                return Ok(());
            }
        }
        halve(self, set, &Vec::from_iter(known))?;
        let likeliest = self.likeliest.clone();
        polish(self, set, &likeliest).map(drop)
    }

    /// Halves, unless that would take an execution for each of many inputs that only hold a place: then gives those.
    fn halve_to_filler(&mut self, set: &mut Subset, candidates: &[Unit]) -> Result<Subset> {
        let mut filler = None;
        halve_until(self, set, candidates, |search, set, needed| {
            if filler.is_none() && needed.len() >= DENSE_BLOCKS && set.len() > SMALL_INPUT.into() {
                let ranking = search.guesser.ranking(search.example, search.goal)?;
                let blocks = needed.iter().rev().map(|&block| Subset::from_iter(block) - &ranking.related);
                let samples = blocks.filter(|block| !block.is_empty()).take(2);
                filler = Some(Masking::new(search.monitor, search.goal, &ranking, set).filler_like(samples)?);
            }
            Ok(filler.as_ref().is_some_and(|filler| !filler.is_empty()))
        })?;
        Ok(filler.unwrap_or_default())
    }
}

/// How many of the first guesses cost little more than starting the operator.
fn cheap(guesses: &[Guess]) -> usize {
    guesses.iter().take(3).take_while(|guess| guess.inputs.len() <= SMALL_GUESS).count()
}
