//! How data moved between steps, once it is decided which programs are kept whole.
//!
//! A *launcher* is a program that is taken apart, such as a script. A *step* is a program that a launcher started, with
//! all that it started in turn. Both are *actors*.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    history::{ChannelId, Kind, ProgramId},
    roles::{Role, Survey},
};

pub(super) struct Flow<'a> {
    pub(super) survey: &'a Survey,
    pub(super) is_launcher: Vec<bool>,
    /// For each program.
    pub(super) actor_of: Vec<ProgramId>,
    /// For each channel, the actors.
    pub(super) readers: Vec<BTreeSet<ProgramId>>,
    pub(super) writers: Vec<BTreeSet<ProgramId>>,
    /// For each actor, the channels that can link it to another.
    pub(super) read: Vec<BTreeSet<ChannelId>>,
    pub(super) written: Vec<BTreeSet<ChannelId>>,
    /// The actors that some data file reached.
    pub(super) reached: BTreeSet<ProgramId>,
}

impl<'a> Flow<'a> {
    pub(super) fn of(survey: &'a Survey, whole: &BTreeMap<ProgramId, Option<String>>) -> Self {
        let history = &survey.history;
        let count = history.programs.len();
        // A wrapper or a shim stays with what it starts, unless that is taken apart.
        let mut is_launcher = vec![false; count];
        for (id, program) in history.programs.iter().enumerate().rev() {
            let opens = program.children.iter().any(|&child| survey.directs[id] || is_launcher[child]);
            is_launcher[id] = (opens || (survey.directs[id] && program.is_shell())) && !whole.contains_key(&id);
        }
        let mut actor_of: Vec<ProgramId> = Vec::new();
        for (id, program) in history.programs.iter().enumerate() {
            let within = program.parent.filter(|&parent| !is_launcher[parent]);
            is_launcher[id] &= within.is_none();
            actor_of.push(within.map_or(id, |parent| actor_of[parent]));
        }
        let (by_channel, by_actor) = (vec![BTreeSet::new(); history.channels.len()], vec![BTreeSet::new(); count]);
        let (readers, writers, read, written) = (by_channel.clone(), by_channel, by_actor.clone(), by_actor);
        let mut flow = Self { survey, is_launcher, actor_of, readers, writers, read, written, reached: [].into() };
        flow.connect();
        flow.spread();
        flow
    }

    fn connect(&mut self) {
        let (survey, history) = (self.survey, &self.survey.history);
        for (id, channel) in history.channels.iter().enumerate().filter(|(id, _)| survey.links(*id)) {
            for reader in history.readers(id).map(|reader| self.actor_of[reader]) {
                self.readers[id].insert(reader);
                self.read[reader].insert(id);
            }
            let maker = channel.created_by.filter(|&maker| channel.size == 0 && !self.is_launcher[maker]);
            channel.writers().chain(maker).for_each(|writer| self.add_writer(id, self.actor_of[writer]));
        }
        // A step that printed nothing this time, such as a `grep` with no match, may print on other input.
        for step in self.steps().collect::<Vec<_>>() {
            let [_, stdout, stderr] = history.programs[step].streams;
            let is_mute = self.written[step].is_subset(&self.read[step]);
            let is_unclaimed = |stream: &ChannelId| history.channels[*stream].size == 0;
            let is_file = |stream: &ChannelId| history.channels[*stream].kind == Kind::File;
            let stdout = stdout.filter(|stream| is_mute || is_unclaimed(stream));
            for stream in stdout.into_iter().chain(stderr.filter(is_unclaimed).filter(is_file)) {
                if survey.links(stream) {
                    self.add_writer(stream, step);
                }
            }
        }
    }

    fn add_writer(&mut self, channel: ChannelId, actor: ProgramId) {
        self.writers[channel].insert(actor);
        self.written[actor].insert(channel);
    }

    fn spread(&mut self) {
        let mut carrying: Vec<ChannelId> =
            (0..self.readers.len()).filter(|&id| self.survey.roles[id] == Role::Data).collect();
        while let Some(channel) = carrying.pop() {
            for &reader in &self.readers[channel] {
                let is_own = self.writers[channel].contains(&reader) && self.writers[channel].len() == 1;
                let is_new = !is_own || self.survey.history.channels[channel].is_old;
                if is_new && self.reached.insert(reader) {
                    carrying.extend(&self.written[reader]);
                }
            }
        }
    }

    pub(super) fn steps(&self) -> impl Iterator<Item = ProgramId> {
        (0..self.actor_of.len()).filter(|&id| self.actor_of[id] == id && !self.is_launcher[id])
    }

    /// The steps that data reached. Each becomes an operator.
    pub(super) fn operators(&self) -> impl Iterator<Item = ProgramId> {
        self.reached.iter().copied().filter(|&actor| !self.is_launcher[actor])
    }

    /// The actor that data reached and that wrote this channel.
    pub(super) fn producer(&self, channel: ChannelId) -> Option<ProgramId> {
        self.writers[channel].iter().copied().find(|writer| self.reached.contains(writer))
    }

    /// What an actor read and did not write, whether it is data or not.
    pub(super) fn received(&self, actor: ProgramId) -> impl Iterator<Item = ChannelId> {
        self.read[actor].difference(&self.written[actor]).copied()
    }

    pub(super) fn inputs(&self, actor: ProgramId) -> impl Iterator<Item = ChannelId> {
        self.received(actor).filter(|&id| self.survey.roles[id] == Role::Data || self.producer(id).is_some())
    }

    /// The pipes through which a step fed others.
    pub(super) fn pipes_out(&self, step: ProgramId) -> impl Iterator<Item = ChannelId> {
        let feeds = move |id: &ChannelId| self.readers[*id].iter().any(|&reader| reader != step);
        self.written[step].iter().copied().filter(|&id| self.survey.roles[id] == Role::Pipe).filter(feeds)
    }

    /// The files of a step that become datasets. A picture or a setting does so only for want of anything else.
    pub(super) fn outputs(&self, step: ProgramId) -> Vec<ChannelId> {
        let Survey { history, places, roles, .. } = self.survey;
        let lasting = self.written[step].iter().filter(|&&id| !matches!(roles[id], Role::Pipe | Role::Temporary));
        let (wanted, others): (Vec<ChannelId>, Vec<ChannelId>) = lasting.partition(|&&id| {
            let is_aside = roles[id] == Role::Opaque || places.is_configuration(&history.channels[id].path);
            !is_aside || !self.readers[id].is_empty()
        });
        if wanted.is_empty() && !self.prints(step) { others } else { wanted }
    }

    /// Whether a step wrote on its stdout, and that was a pipe or the terminal.
    pub(super) fn prints(&self, step: ProgramId) -> bool {
        let history = &self.survey.history;
        history.programs[step].streams[1].is_some_and(|stdout| {
            matches!(history.channels[stdout].kind, Kind::Pipe | Kind::Outside)
                && history.family(step).iter().any(|member| member.wrote_stdout && member.streams[1] == Some(stdout))
        })
    }

    /// The here-document, or other fixed text from a script, that was a step's stdin.
    pub(super) fn fixed_stdin(&self, step: ProgramId) -> Option<(ChannelId, &'a str)> {
        let history = &self.survey.history;
        let stdin = history.programs[step].streams[0]?;
        let is_fleeting = matches!(self.survey.roles[stdin], Role::Pipe | Role::Temporary);
        let is_fixed = self.writers[stdin].iter().all(|&writer| self.is_launcher[writer]);
        let is_its_own = self.readers[stdin].iter().eq([&step]) && history.channels[stdin].kind != Kind::NamedPipe;
        Some((stdin, history.channels[stdin].whole_text().filter(|_| is_fleeting && is_fixed && is_its_own)?))
    }

    /// The file of a plain `tee FILE` inside a pipeline. It holds what goes down the pipe, so they are one dataset.
    pub(super) fn teed_file(&self, step: ProgramId) -> Option<ChannelId> {
        let program = &self.survey.history.programs[step];
        let is_plain = program.name() == "tee" && program.words.len() == 2;
        match self.outputs(step)[..] {
            [file] if is_plain && self.pipes_out(step).next().is_some() => Some(file),
            _ => None,
        }
    }

    /// The paths by which a step's programs opened a channel.
    pub(super) fn opened_as(&self, step: ProgramId, id: ChannelId) -> impl Iterator<Item = &'a std::path::Path> {
        let uses = self.survey.history.channels[id].uses.iter();
        uses.filter(move |(user, _)| self.actor_of[**user] == step).filter_map(|(_, used)| used.opened_as.as_deref())
    }
}
