//! One answer, for a person: the target, the source records as they are found, the path, and what it all rests on.

use console::style;
use prober_proto::v1::{Basis, Explanation, Likeness, Method, Path, Record, Warning};

use super::{Answer, Audience, listing::Listing, subject};
use crate::{
    args::{KindArg, WhyArgs},
    failure::Result,
    render::{Focus, aside, basis, heading, parts, record, tree::Tree},
    terminal::{self, print},
    words,
};

/// Up to this many sets each have their path drawn; of more, only the first.
const MOST_PATHS: usize = 3;

pub(super) struct Report<'a> {
    args: &'a WhyArgs,
    /// The target, and its partner if it has one.
    asked: Vec<Record>,
    focus: Focus,
    width: usize,
    sets: usize,
    /// Otherwise a preview shows only on a terminal, and only until its set is minimised.
    prints_preview: bool,
    /// Set until the target has been shown.
    opening: Option<&'static str>,
}

impl<'a> Report<'a> {
    pub(super) fn begin(
        args: &'a WhyArgs,
        asked: Vec<Record>,
        follows_another: bool,
        prints_preview: bool,
    ) -> Result<Self> {
        let (focus, opening) =
            (asked.first().map(record::focus_on).unwrap_or_default(), Some(if follows_another { "\n\n" } else { "" }));
        let mut report = Self { args, asked, focus, width: terminal::width(), sets: 0, prints_preview, opening };
        // A target that is not there may turn out to be an error, which wants no heading.
        if report.asked.iter().all(|record| !record.missing) {
            report.open()?;
        }
        Ok(report)
    }

    fn open(&mut self) -> Result {
        let Some(gap) = self.opening.take() else { return Ok(()) };
        let (args, names) = (self.args, Vec::from_iter(self.asked.iter().map(record::name)).join(" and "));
        let since = args.since.as_ref().map(|older| format!(", since {older}")).unwrap_or_default();
        let title = match (args.fails, &args.with) {
            (true, _) => heading(&format!("Why does {} fail{since}?", args.selection.place)),
            (_, None) => format!("{} {names}{}", heading("Why"), heading(&format!("{since}?"))),
            _ => {
                format!("{} {names} {}", heading("Why do"), heading(&format!("share {}{since}?", args.same.join(", "))))
            }
        };
        let shown = self.asked.iter().filter(|_| !args.fails);
        let lines = shown.flat_map(|record| record::in_detail(record, &Focus::default(), self.width - 2));
        print(&lines.fold(format!("{gap}{title}"), |text, line| format!("{text}\n  {line}")))
    }

    /// "2 source records", or "2 records" where the answer stops short of the sources.
    fn counted(&self, records: usize) -> String {
        words::count(records as u64, if self.args.back_to.is_some() { "record" } else { "source record" })
    }

    /// A set's records less its filler, and words for how many there are of both.
    fn causes(&self, set: &Explanation) -> (Vec<Record>, String) {
        let (filler, causes): (Vec<Record>, Vec<Record>) =
            set.records.iter().cloned().partition(|record| record.filler);
        let count = self.counted(causes.len()) + &filler_phrase(&filler, &causes);
        (causes, count)
    }

    fn listing<'b>(&'b self, records: &'b [Record], shared: &'b [Likeness]) -> Listing<'b> {
        Listing { records, shared, focus: &self.focus, width: self.width }
    }

    pub(super) fn end(mut self, answer @ Answer { sets, summary }: &Answer) -> Result {
        self.open()?;
        let basis = summary.basis.clone().unwrap_or_default();
        let (count, so_far) = (self.counted(summary.records.len()), if basis.complete { "" } else { ", so far" });
        if let Some(older) = &self.args.since {
            print(&format!("\n{}", subject::changes(answer, older, &self.focus, self.width)))?;
        }
        let finding = match (self.args.kind, summary.unique) {
            _ if self.args.since.is_some() => None,
            (KindArg::Any | KindArg::All, _) => self.sets_finding(sets.len(), basis.complete),
            (KindArg::Union, _) => Some(format!("In some minimal set{so_far}: {count}")),
            (KindArg::Intersection, _) if basis.complete => Some(format!("In every minimal set: {count}")),
            (KindArg::Intersection, _) => Some(format!("In every minimal set that was found so far: {count}")),
            (KindArg::Impact, _) => Some(format!("By how many minimal sets hold them{so_far}: {count}")),
            (KindArg::Unique, Some(true)) => Some("It has exactly one minimal set".into()),
            (KindArg::Unique, Some(false)) if summary.sets_found == 0 => Some("It has no minimal set".into()),
            (KindArg::Unique, Some(false)) => Some("It has more than one minimal set".into()),
            (KindArg::Unique, None) => Some("Whether it has only one minimal set is not settled".into()),
        };
        finding.map_or(Ok(()), |finding| print(&format!("\n{}", heading(&finding))))?;
        self.listing(&summary.records, &summary.shared).lines(true).iter().try_for_each(|line| print(line))?;
        summary.failure.iter().try_for_each(|failure| print(&format!("\n{}", subject::failure(failure))))?;
        if let Some(copies @ 2..) =
            summary.target.as_ref().map(|target| target.copies).filter(|_| self.args.since.is_none())
        {
            let first = if sets.is_empty() { "" } else { " The first set is the one behind this copy." };
            print(&format!("\n{}", aside(&format!("It is one of {} equal records.{first}", words::number(copies)))))?;
        }
        self.paths(sets, summary.partial_path.as_ref(), &basis)?;

        let has_sets = summary.sets_found > 0 || !sets.is_empty() || !summary.records.is_empty();
        print(&format!("\n{}", basis::conclusion(&basis, has_sets.then_some(summary.minimal))))?;
        basis::warn(&basis);
        let is_unexplained =
            basis.warnings.iter().all(|warning| warning.incidental) && sets.iter().all(|set| set.odds.is_none());
        if has_sets && self.args.since.is_none() && !summary.minimal && basis.complete && is_unexplained {
            let verify = Warning { next_flags: vec!["--verify".into()], ..Warning::default() };
            if let Some(command) = basis::next_command(&verify) {
                terminal::note("IO specs and foreign keys may name more than is needed; --verify finds out");
                basis::suggest(&command);
            }
        }
        Ok(())
    }

    fn sets_finding(&self, found: usize, complete: bool) -> Option<String> {
        let bound = self.args.max_size.map(|size| format!(" of at most {}", words::count(size.into(), "record")));
        let bound = bound.unwrap_or_default();
        let wanted = if self.args.kind == KindArg::All { usize::MAX } else { self.args.k.unwrap_or(1) as usize };
        match (found, complete) {
            (0, true) => Some(format!("No set{bound} yields it")),
            (0, false) => Some("No set was found".into()),
            _ if found >= wanted => None,
            (_, true) => Some(format!("There is no other set{bound}")),
            (_, false) => Some("There may be more sets".into()),
        }
    }

    fn paths(&self, sets: &[Explanation], partial: Option<&Path>, basis: &Basis) -> Result {
        let drawn = sets.iter().take(if sets.len() <= MOST_PATHS { MOST_PATHS } else { 1 }).enumerate();
        let title = |index: usize| if sets.len() == 1 { "Path".into() } else { format!("Path of set {}", index + 1) };
        let mut paths: Vec<(String, &[Record], &Path)> =
            drawn.filter_map(|(index, set)| Some((title(index), &set.records[..], set.path.as_ref()?))).collect();
        paths.extend(partial.map(|path| ("Path, as far as it was followed".into(), &[][..], path)));
        paths.retain(|(_, _, path)| !path.hops.is_empty());
        // Costs are for the whole question. They go on the tree only where that is the whole answer.
        let costs_on_tree = paths.len() == 1 && sets.len() <= 1;
        let no_costs = Basis::default();
        for (title, set, path) in &paths {
            let costs = if costs_on_tree { basis } else { &no_costs };
            print(&format!(
                "\n{}\n{}",
                heading(title),
                Tree::draw(&self.asked, set, path, costs, &self.focus, self.width)
            ))?;
        }
        if costs_on_tree || basis.steps.is_empty() {
            return Ok(());
        }
        print(&format!("\n{}\n{}", heading("Steps"), basis::steps(basis)))
    }
}

impl Audience for Report<'_> {
    fn wants_preview(&self) -> bool {
        self.prints_preview || terminal::is_terminal()
    }

    fn preview(&mut self, set: &Explanation) -> Result<Option<String>> {
        self.open()?;
        let (causes, count) = self.causes(set);
        let title = heading(&format!("It is enough to have {count}"));
        let doubt = style("not yet shown to be minimal").yellow();
        let lines = self.listing(&causes, &set.shared).glimpse().join("\n");
        let text = format!("\n{title}  {doubt}\n{lines}");
        if self.prints_preview { print(&text).map(|()| None) } else { Ok(Some(text)) }
    }

    fn set(&mut self, set: &Explanation) -> Result {
        self.open()?;
        if self.args.since.is_some() {
            return Ok(());
        }
        self.sets += 1;
        let single = self.args.kind == KindArg::Any && self.args.k.unwrap_or(1) == 1;
        let (causes, count) = self.causes(set);
        let is_untraced = set.path.iter().flat_map(|path| &path.hops).any(|hop| hop.method() == Method::None);
        let title = heading(&match (single, set.records.is_empty()) {
            (_, true) if self.args.fails => "It fails on no input at all, so none of its records is to blame".into(),
            (_, true) => "It needs no input: the pipeline writes it anyway".into(),
            (true, false) if is_untraced => format!("It was not traced, and comes from some of {count}"),
            (true, false) if self.args.fails => format!("It fails on {count}"),
            (true, false) if self.args.with.is_some() => format!("They are linked by {count}"),
            (true, false) => format!("It comes from {count}"),
            (false, false) => format!("Set {}: {count}", self.sets),
        });
        let doubt =
            if single || set.minimal { String::new() } else { style("  not shown to be minimal").yellow().to_string() };
        print(&format!("\n{title}{doubt}"))?;
        self.listing(&causes, &set.shared).lines(self.sets <= MOST_PATHS).iter().try_for_each(|line| print(line))?;
        let legend = parts::legend(&causes).filter(|_| self.sets == 1);
        legend.into_iter().chain(set.odds.as_ref().map(basis::odds)).try_for_each(|line| print(&format!("  {line}")))
    }
}

/// ", and any 2,999 before it". Filler that is scattered came through a filter or a sort, so not just any would do.
fn filler_phrase(filler: &[Record], causes: &[Record]) -> String {
    let place = |record: &Record| record.r#ref.as_ref().map(|at| (at.dataset.clone(), at.position)).unwrap_or_default();
    let precedes =
        |cause: &Record| filler.iter().all(|it| place(it).0 == place(cause).0 && place(it).1 < place(cause).1);
    let is_a_stretch = filler.windows(2).all(|pair| place(&pair[0]).1 + 1 == place(&pair[1]).1);
    match (words::number(filler.len() as u64), causes) {
        _ if filler.is_empty() => String::new(),
        (count, [cause]) if precedes(cause) && is_a_stretch => format!(", and any {count} before it"),
        (count, _) => format!(", and {count} more only to hold a place"),
    }
}
