//! `prober why`, and the asking that `prober export` shares.

mod for_program;
mod listing;
mod report;
mod subject;

use clap::ValueEnum;
use prober_proto::v1::{
    Explanation, Grain, Kind, Record, RecordRef, RecordView, WhyRequest, WhySummary, why_response::Event,
};

pub(super) use self::subject::manner;
use self::{for_program::JsonReport, report::Report};
use crate::{
    args::{GrainArg, KindArg, Place, Selection, WhyArgs},
    failure::{Failure, Result},
    question::{Allowance, Question, WHOLE_VALUES, cut_short},
    selection::Matches,
    session::{Context, Session},
    terminal, words,
};

/// How many targets a person is shown unless they ask for more.
const FEW: usize = 3;
/// How far the rest are counted.
const COUNTED: u64 = 1000;

pub(super) struct Answer {
    pub(super) sets: Vec<Explanation>,
    pub(super) summary: WhySummary,
}

impl Answer {
    /// The record asked about. A failure is given as one at position 0, which no real record has.
    pub(super) fn subject(&self) -> Option<Record> {
        let failure = self.summary.failure.as_ref().map(|failure| Record {
            r#ref: Some(RecordRef { dataset: failure.operator.clone(), ..RecordRef::default() }),
            value: failure.telling_lines.last().cloned().unwrap_or_else(|| format!("it {}", manner(failure))),
            ..Record::default()
        });
        self.summary.target.clone().or(failure)
    }
}

/// Hears an answer as it comes.
pub(super) trait Audience {
    fn wants_preview(&self) -> bool {
        false
    }

    /// Takes a set that is still being minimised. Lines that it gives back are shown until the next set.
    fn preview(&mut self, _set: &Explanation) -> Result<Option<String>> {
        Ok(None)
    }

    fn set(&mut self, _set: &Explanation) -> Result {
        Ok(())
    }
}

/// Waits for the whole answer.
pub(super) struct Silent;

impl Audience for Silent {}

/// Asks the same question of several targets.
pub(super) struct Asker<'a> {
    context: &'a Context,
    args: &'a WhyArgs,
    allowance: Allowance,
    pub(super) session: Session,
    pub(super) view: RecordView,
}

impl<'a> Asker<'a> {
    /// Also gives the targets: at least one, and at most `limit`.
    pub(super) async fn new(
        context: &'a Context,
        args: &'a WhyArgs,
        limit: Option<u64>,
    ) -> Result<(Self, Vec<RecordRef>)> {
        if args.k.is_some() && args.kind != KindArg::Any {
            return Err(Failure::Usage("-k goes with --kind any: leave one of them out".into()));
        }
        let names_grain =
            |text: &&String| args.within == Some(GrainArg::Words) && GrainArg::from_str(text, false).is_ok();
        if let Some(grain) = args.selection.place.position.and(args.selection.text.as_ref()).filter(names_grain) {
            return Err(Failure::Usage(format!(
                "a grain follows --within after an equals sign: write --within={grain}"
            )));
        }
        let mut session = context.session_before_replay().await?;
        let targets = match (args.fails, &args.selection.place) {
            (false, _) => targets(&mut session, &args.selection, limit).await?,
            (true, Place { dataset, position: None }) => {
                session.pin_run().await?;
                vec![RecordRef { dataset: dataset.clone(), ..RecordRef::default() }]
            }
            (true, place) => return Err(Failure::Usage(format!("--fails takes an operator: name {}", place.dataset))),
        };
        session.serve_replays(args.budget.jobs, context.redact_key()?).await;
        Ok((Self { context, args, allowance: Allowance::new(args.budget), session, view: WHOLE_VALUES }, targets))
    }

    pub(super) async fn ask(&mut self, target: RecordRef, audience: &mut impl Audience) -> Result<Answer> {
        let (args, session) = (self.args, &self.session);
        let request = WhyRequest {
            run: session.run_ref(),
            fails: if args.fails { target.dataset.clone() } else { String::new() },
            target: Some(target).filter(|_| !args.fails),
            together_with: args.with.as_ref().map(Place::record).transpose()?,
            same: args.same.iter().map(|field| field.trim().into()).collect(),
            since: args.since.clone().unwrap_or_default(),
            kind: Kind::from(args.kind).into(),
            k: args.k.unwrap_or(0),
            max_size: args.max_size,
            back_to: args.back_to.clone().unwrap_or_default(),
            on: args.on.iter().map(|field| field.trim().into()).collect(),
            holds: args.holds.clone().unwrap_or_default(),
            within: args.within.map_or(Grain::Unspecified, Grain::from).into(),
            confidence: args.confidence,
            verify: args.verify,
            budget: self.allowance.budget(),
            view: Some(self.view),
            preview: audience.wants_preview(),
        };
        let mut question =
            Question::ask(self.context, session, request, async |r| session.provenance().why(r).await).await?;
        let (mut sets, mut summary) = (Vec::new(), None);
        while let Some(event) = question.next().await? {
            match event {
                Event::Preview(set) => audience.preview(&set)?.iter().for_each(|lines| question.show_meanwhile(lines)),
                Event::Explanation(set) => {
                    audience.set(&set)?;
                    sets.push(set);
                }
                Event::Summary(last) => summary = Some(last),
                Event::Progress(_) => {}
            }
        }
        let summary = summary.ok_or_else(cut_short)?;
        summary.basis.iter().for_each(|basis| self.allowance.spend(basis));
        Ok(Answer { sets, summary })
    }

    /// Whether Ctrl-C has ended the asking. If so, says how many targets were `left`.
    pub(super) fn is_stopped(&self, left: usize) -> bool {
        let stopped = self.context.interrupt.is_requested();
        if stopped {
            terminal::warning(&format!(
                "stopped, with {} not asked about",
                words::count(left as u64, "matching record")
            ));
        }
        stopped
    }

    /// The target's value, which is wanted before the answer is. The question itself tells if it is not there.
    async fn look_up(&mut self, target: &RecordRef) -> Result<Record> {
        let place = Place { dataset: target.dataset.clone(), position: Some(target.position) };
        let selection = Selection { place, text: None, condition: None, trace_id: None, limit: None };
        let mut matches = Matches::new(&selection, Some(1), WHOLE_VALUES);
        let found = if self.args.fails { None } else { matches.collect(&mut self.session).await?.pop() };
        Ok(found.unwrap_or(Record { r#ref: Some(target.clone()), missing: true, ..Record::default() }))
    }
}

async fn targets(session: &mut Session, selection: &Selection, limit: Option<u64>) -> Result<Vec<RecordRef>> {
    if let Some(position) = selection.place.position.filter(|_| !selection.has_filter()) {
        session.pin_run().await?;
        return Ok(vec![RecordRef { dataset: selection.place.dataset.clone(), position, ..RecordRef::default() }]);
    }
    let mut matches = Matches::new(selection, limit, RecordView { max_value_bytes: 1, include_raw: false });
    let records = matches.collect(session).await?;
    matches.warn();
    if records.is_empty() {
        return Err(selection.nothing_matched());
    }
    Ok(records.into_iter().filter_map(|record| record.r#ref).collect())
}

pub(super) async fn why(context: &Context, args: &WhyArgs, prints_preview: bool) -> Result {
    let for_program = context.common.json;
    let just_a_few = !for_program && args.selection.limit.is_none();
    let limit = if just_a_few { Some(COUNTED + FEW as u64) } else { args.selection.limit };
    let (mut asker, mut targets) = Asker::new(context, args, limit).await?;
    let partner = args.with.as_ref().map(Place::record).transpose()?;
    // Text that picks the target may match its partner too.
    if targets.len() > 1 {
        targets.retain(|target| Some(target) != partner.as_ref());
    }
    let more = if just_a_few { targets.drain(FEW.min(targets.len())..).len() as u64 } else { 0 };
    let total = targets.len();
    for (index, target) in targets.into_iter().enumerate() {
        if index > 0 && asker.is_stopped(total - index + more as usize) {
            return Ok(());
        }
        if for_program {
            let mut report = JsonReport { target: target.clone(), prints_preview };
            let answer = asker.ask(target, &mut report).await?;
            for_program::print_answer(&answer, args, &asker.session.run.run)?;
        } else {
            let mut asked = vec![asker.look_up(&target).await?];
            if let Some(partner) = &partner {
                asked.push(asker.look_up(partner).await?);
            }
            let mut report = Report::begin(args, asked, index > 0, prints_preview)?;
            let answer = asker.ask(target, &mut report).await?;
            report.end(&answer)?;
        }
    }
    if more > 0 {
        let count = format!("{}{}", if more == COUNTED { "At least " } else { "" }, words::number(more));
        let verb = if more == 1 { "record matches" } else { "records match" };
        terminal::note(&format!("\n{count} more {verb}: narrow the selection, or raise --limit."));
    }
    Ok(())
}
