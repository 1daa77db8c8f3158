//! The difference of two bags of records, in bounded memory, and where in their sequences it lies.
//!
//! A first pass counts, and so settles which values are in surplus. A second walks both sequences in step, and only
//! chooses which of several equal copies to name. Blocks that both sides have are not read for the count.

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::HashMap;
use prober_proto::Digest;

/// How many values are tallied at once, and how many changes are listed. It comes to about 100 MB.
pub(super) const MOST_HELD: usize = 1_800_000;
/// How far the walk looks ahead for the place where the sequences agree again.
const LOOKAHEAD: usize = 8;

/// What a dataset has gained and lost.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub(crate) added_count: u64,
    pub(crate) removed_count: u64,
    /// Rising positions in the new run.
    pub(crate) added: Vec<u64>,
    /// By rising position in the old run, and so also by `before`.
    pub(crate) removed: Vec<Removed>,
    /// Records that both runs have changed places, so undoing the changes need not give the old order.
    pub(crate) has_moved: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Removed {
    /// In the old run.
    pub(crate) position: u64,
    /// It would stand just before this position of the new run, which may be one past the last. Where the runs have
    /// their common records in different orders, this is only roughly its place.
    pub(crate) before: u64,
}

impl Changes {
    /// Nothing was added or removed, but the order differs.
    pub(crate) fn is_reordered(&self) -> bool {
        self.has_moved && self.added_count + self.removed_count == 0
    }

    /// If there are too many to hold, only the first are listed. The counts are exact in any case.
    pub(crate) fn are_all_listed(&self) -> bool {
        (self.added.len() as u64, self.removed.len() as u64) == (self.added_count, self.removed_count)
    }
}

/// 96 bits of a record's digest, so that one with its count takes 16 bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key([u32; 3]);

impl From<Digest> for Key {
    fn from(Digest(digest): Digest) -> Self {
        Self([digest as u32, (digest >> 32) as u32, (digest >> 64) as u32])
    }
}

/// A block of records. Blocks with the same digest hold equal records in the same order.
pub(super) struct Span {
    pub(super) first: u64,
    pub(super) count: u32,
    pub(super) digest: u128,
}

pub(super) trait Sequence {
    type Error;

    /// By rising position.
    fn spans(&self) -> &[Span];
    fn keys(&self, span: &Span) -> Result<Vec<Key>, Self::Error>;
}

/// By value: its copies in the new run, less those in the old.
type Surplus = HashMap<Key, i32>;

pub(super) fn compare<S: Sequence>(old: &S, new: &S, most_held: usize) -> Result<Changes, S::Error> {
    let (unshared, mut changes) = (Unshared::of(old, new), Changes::default());
    let (mut slices, mut whole) = (vec![Slice::default()], Some(Surplus::default()));
    while let Some(slice) = slices.pop() {
        let surplus = unshared.tally(slice, &mut slices, most_held)?;
        for &copies in surplus.values() {
            let count = if copies > 0 { &mut changes.added_count } else { &mut changes.removed_count };
            *count += u64::from(copies.unsigned_abs());
        }
        let is_few = changes.added_count + changes.removed_count <= most_held as u64;
        whole = whole.filter(|_| is_few).map(|whole| merged(whole, surplus));
    }
    let (surplus, ends) = match whole {
        Some(whole) => (whole, [u64::MAX; 2]),
        None => unshared.tally_first(most_held.div_ceil(8))?,
    };
    walk([Cursor::new(old, ends[0]), Cursor::new(new, ends[1])], surplus, changes)
}

fn merged(mut one: Surplus, other: Surplus) -> Surplus {
    if one.is_empty() {
        return other;
    }
    one.extend(other);
    one
}

/// The values whose keys end in certain bits.
#[derive(Clone, Copy, Default)]
struct Slice {
    mask: u32,
    bits: u32,
}

impl Slice {
    fn holds(self, key: &Key) -> bool {
        key.0[0] & self.mask == self.bits
    }

    /// Keeps one half, and gives the other.
    fn split(&mut self) -> Self {
        let bit = self.mask + 1;
        self.mask |= bit;
        Self { bits: self.bits | bit, ..*self }
    }
}

/// The blocks that are left of each side when equal ones are struck out.
struct Unshared<'a, S> {
    sides: [(&'a S, Vec<&'a Span>); 2],
}

impl<'a, S: Sequence> Unshared<'a, S> {
    fn of(old: &'a S, new: &'a S) -> Self {
        let less = |side: &'a S, other: &S| {
            let mut copies = HashMap::<u128, usize>::default();
            other.spans().iter().for_each(|span| *copies.entry(span.digest).or_default() += 1);
            let is_left =
                |span: &&Span| copies.get_mut(&span.digest).filter(|left| **left > 0).map(|left| *left -= 1).is_none();
            (side, side.spans().iter().filter(is_left).collect())
        };
        Self { sides: [less(old, new), less(new, old)] }
    }

    /// Shows each value with -1 for the old side and 1 for the new. The sides advance together, so that most values
    /// soon meet their equals.
    fn each(&self, mut visit: impl FnMut(Key, i32)) -> Result<(), S::Error> {
        let mut blocks = Vec::new();
        for ((side, spans), sign) in self.sides.iter().zip([-1, 1]) {
            let (total, mut before) = (spans.iter().map(|span| f64::from(span.count)).sum::<f64>(), 0.0);
            for span in spans {
                blocks.push((before / total, side, span, sign));
                before += f64::from(span.count);
            }
        }
        blocks.sort_by(|left, right| left.0.total_cmp(&right.0));
        for (_, side, span, sign) in blocks {
            side.keys(span)?.into_iter().for_each(|key| visit(key, sign));
        }
        Ok(())
    }

    /// The surplus within a slice. What does not fit is left for `later`.
    fn tally(&self, mut slice: Slice, later: &mut Vec<Slice>, most_held: usize) -> Result<Surplus, S::Error> {
        let mut surplus = Surplus::default();
        self.each(|key, sign| {
            match slice.holds(&key).then(|| surplus.entry(key)) {
                Some(Entry::Occupied(copies)) if *copies.get() == -sign => _ = copies.remove(),
                Some(copies) => _ = copies.and_modify(|copies| *copies = copies.saturating_add(sign)).or_insert(sign),
                None => {}
            }
            if surplus.len() > most_held && slice.mask < u32::MAX {
                later.push(slice.split());
                surplus.retain(|key, _| slice.holds(key));
            }
        })?;
        Ok(surplus)
    }

    /// The surplus of the values among about so many first records of each side, and the positions where those end.
    fn tally_first(&self, records: usize) -> Result<(Surplus, [u64; 2]), S::Error> {
        let (mut surplus, mut ends) = (Surplus::default(), [u64::MAX; 2]);
        for ((side, spans), end) in self.sides.iter().zip(&mut ends) {
            let mut taken = 0;
            for span in spans {
                if taken >= records {
                    *end = span.first;
                    break;
                }
                surplus.extend(side.keys(span)?.into_iter().map(|key| (key, 0)));
                taken += span.count as usize;
            }
        }
        self.each(|key, sign| _ = surplus.entry(key).and_modify(|copies| *copies = copies.saturating_add(sign)))?;
        Ok((surplus, ends))
    }
}

struct Cursor<'a, S> {
    side: &'a S,
    unread: &'a [Span],
    /// Records that have been read and not yet passed, with their positions.
    ahead: VecDeque<(u64, Key)>,
    /// From this position on, the surplus of a value is not known.
    end: u64,
}

impl<'a, S: Sequence> Cursor<'a, S> {
    fn new(side: &'a S, end: u64) -> Self {
        Self { side, unread: side.spans(), ahead: VecDeque::new(), end }
    }

    fn peek(&mut self, distance: usize) -> Result<Option<Key>, S::Error> {
        while self.ahead.len() <= distance
            && let Some(span) = self.unread.split_off_first()
        {
            self.ahead.extend((span.first..).zip(self.side.keys(span)?));
        }
        Ok(self.ahead.get(distance).map(|&(_, key)| key))
    }

    /// How soon after the next record a value comes.
    fn distance_to(&mut self, key: Option<Key>) -> Result<Option<usize>, S::Error> {
        self.peek(LOOKAHEAD)?;
        Ok(self.ahead.iter().take(LOOKAHEAD + 1).position(|&(_, ahead)| Some(ahead) == key))
    }

    /// The next record's, or one past the last.
    fn position(&self) -> u64 {
        let next = self.ahead.front().map(|&(position, _)| position).or(self.unread.first().map(|span| span.first));
        next.or(self.side.spans().last().map(|span| span.first + u64::from(span.count))).unwrap_or(1)
    }

    /// The digest of the block that begins here, unless it has been read.
    fn next_block(&self) -> Option<u128> {
        self.unread.first().filter(|_| self.ahead.is_empty()).map(|span| span.digest)
    }
}

/// Names the copies that are in surplus. A copy is passed over only together with an equal one of the other side, or
/// once its value has no surplus left, so all of the surplus is used up.
fn walk<S: Sequence>(
    [mut old, mut new]: [Cursor<S>; 2],
    mut surplus: Surplus,
    mut changes: Changes,
) -> Result<Changes, S::Error> {
    while !(changes.has_moved && changes.are_all_listed()) && old.position() < old.end && new.position() < new.end {
        if old.next_block().is_some() && old.next_block() == new.next_block() {
            (old.unread, new.unread) = (&old.unread[1..], &new.unread[1..]);
            continue;
        }
        let (was, is) = (old.peek(0)?, new.peek(0)?);
        if was == is {
            if old.ahead.pop_front().and(new.ahead.pop_front()).is_none() {
                break;
            }
            continue;
        }
        let copies = |key: Option<Key>| key.and_then(|key| surplus.get(&key)).copied().unwrap_or(0);
        let (is_removed, is_added) = (copies(was) < 0, copies(is) > 0);
        let is_replaced = is_removed && is_added && old.peek(1)? == new.peek(1)?;
        let (leaves_old, leaves_new) = if is_removed != is_added || is_replaced {
            (is_removed, is_added)
        } else {
            match (old.distance_to(is)?, new.distance_to(was)?) {
                (Some(in_old), Some(in_new)) => (in_old <= in_new, in_new <= in_old),
                (in_old, in_new) => (in_new.is_none(), in_old.is_none()),
            }
        };
        changes.has_moved |= (leaves_old && !is_removed && was.is_some()) || (leaves_new && !is_added && is.is_some());
        if leaves_old && let Some((position, key)) = old.ahead.pop_front().filter(|_| is_removed) {
            surplus.entry(key).and_modify(|copies| *copies += 1);
            changes.removed.push(Removed { position, before: new.position() });
        }
        if leaves_new && let Some((position, key)) = new.ahead.pop_front().filter(|_| is_added) {
            surplus.entry(key).and_modify(|copies| *copies -= 1);
            changes.added.push(position);
        }
    }
    Ok(changes)
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, convert::Infallible};

    use fastrand::Rng;
    use prober_proto::Equality;

    use super::*;

    struct Numbers {
        values: Vec<u32>,
        spans: Vec<Span>,
        blocks_read: Cell<usize>,
    }

    fn digest(values: &[u32]) -> Digest {
        Equality::default().digest(format!("{values:?}").as_bytes())
    }

    /// A block ends after each multiple of `cut`.
    fn numbers(values: &[u32], cut: u32) -> Numbers {
        let (mut spans, mut first) = (Vec::new(), 1);
        for block in values.split_inclusive(|value| value % cut == 0) {
            spans.push(Span { first, count: block.len() as u32, digest: digest(block).0 });
            first += block.len() as u64;
        }
        Numbers { values: values.to_vec(), spans, blocks_read: Cell::new(0) }
    }

    impl Sequence for Numbers {
        type Error = Infallible;

        fn spans(&self) -> &[Span] {
            &self.spans
        }

        fn keys(&self, span: &Span) -> Result<Vec<Key>, Infallible> {
            self.blocks_read.set(self.blocks_read.get() + 1);
            let values = &self.values[span.first as usize - 1..][..span.count as usize];
            Ok(values.iter().map(|&value| digest(&[value]).into()).collect())
        }
    }

    /// By brute force, in rising order.
    fn less(bag: &[u32], other: &[u32]) -> Vec<u32> {
        let mut left = bag.to_vec();
        for value in other {
            left.iter().position(|it| it == value).map(|at| left.remove(at));
        }
        left.sort_unstable();
        left
    }

    fn edited(random: &mut Rng, values: &[u32], may_move: bool, mut fresh: impl FnMut(&mut Rng) -> u32) -> Vec<u32> {
        let mut values = values.to_vec();
        for _ in 0..random.usize(..12) {
            let taken = (!values.is_empty() && random.bool()).then(|| values.remove(random.usize(..values.len())));
            let put = if may_move && random.bool() { taken } else { random.bool().then(|| fresh(random)) };
            put.into_iter().for_each(|value| values.insert(random.usize(..=values.len()), value));
        }
        values
    }

    fn undone(changes: &Changes, old: &[u32], new: &[u32]) -> Vec<u32> {
        let mut undone = Vec::new();
        for position in 1..=new.len() as u64 + 1 {
            let removed = changes.removed.iter().filter(|it| it.before == position);
            undone.extend(removed.map(|it| old[it.position as usize - 1]));
            undone.extend(new.get(position as usize - 1).filter(|_| !changes.added.contains(&position)));
        }
        undone
    }

    #[test]
    fn agrees_with_brute_force_however_little_is_held() {
        for seed in 0..3000 {
            let random = &mut Rng::with_seed(seed);
            let kinds = [2, 6, 1000][random.usize(..3)];
            let old: Vec<u32> = (0..random.usize(..40)).map(|_| random.u32(..kinds)).collect();
            let new = edited(random, &old, true, |random| random.u32(..kinds));
            let (cut, most_held) = (random.u32(1..6), [3, 8, MOST_HELD][random.usize(..3)]);
            let Ok(changes) = compare(&numbers(&old, cut), &numbers(&new, cut + random.u32(..2)), most_held);

            let (added, removed) = (less(&new, &old), less(&old, &new));
            let counts = (added.len() as u64, removed.len() as u64);
            assert_eq!((changes.added_count, changes.removed_count), counts, "seed {seed}");
            assert_eq!(changes.is_reordered(), counts == (0, 0) && old != new, "seed {seed}");
            assert!(changes.are_all_listed() || added.len() + removed.len() > most_held, "seed {seed}");
            let listed_added = Vec::from_iter(changes.added.iter().map(|&at| new[at as usize - 1]));
            let listed_removed = Vec::from_iter(changes.removed.iter().map(|it| old[it.position as usize - 1]));
            assert_eq!((less(&listed_added, &added), less(&listed_removed, &removed)), (vec![], vec![]), "seed {seed}");
            if changes.are_all_listed() && added.len() + removed.len() <= most_held {
                assert!(changes.has_moved || undone(&changes, &old, &new) == old, "seed {seed}");
            }
            assert!(changes.added.is_sorted_by(|a, b| a < b), "seed {seed}");
            assert!(
                changes.removed.is_sorted_by(|a, b| a.position < b.position && a.before <= b.before),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn undoing_the_changes_gives_the_old_order_where_nothing_moved() {
        for seed in 0..2000 {
            let random = &mut Rng::with_seed(seed);
            // Among repeated values that is sure only if they were just removed, or just added.
            let (mut old, mut new): (Vec<u32>, Vec<u32>);
            if seed % 2 == 0 {
                let mut fresh = 100..;
                old = (0..random.u32(..40)).collect();
                new = edited(random, &old, false, |_| fresh.next().unwrap());
            } else {
                old = (0..random.usize(..40)).map(|_| random.u32(..3)).collect();
                new = old.iter().copied().filter(|_| random.u8(..4) > 0).collect();
                (old, new) = if random.bool() { (old, new) } else { (new, old) };
            }
            let Ok(changes) = compare(&numbers(&old, 5), &numbers(&new, 5), MOST_HELD);
            assert_eq!((undone(&changes, &old, &new), changes.has_moved), (old, false), "seed {seed}");
        }
    }

    #[test]
    fn blocks_that_both_sides_have_are_not_read() {
        let old = Vec::from_iter(1..=10_000);
        let new = Vec::from_iter(old.iter().map(|&value| if value == 7_050 { 70_501 } else { value }));
        let (old, new) = (numbers(&old, 100), numbers(&new, 100));
        let Ok(changes) = compare(&old, &new, MOST_HELD);
        assert_eq!((changes.added, changes.removed), (vec![7_050], vec![Removed { position: 7_050, before: 7_050 }]));
        assert_eq!((old.blocks_read.get(), new.blocks_read.get()), (2, 2));
    }
}
