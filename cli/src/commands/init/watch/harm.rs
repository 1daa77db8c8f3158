//! Commands for which no pipeline file would be right.

use super::{
    flow::Flow,
    history::{Channel, Kind},
    roles::Role,
};

/// The cause and the remedy, if a run could not do what the command did, or would do damage.
pub(super) fn refusal(flow: &Flow) -> Option<String> {
    changed_file(flow).or_else(|| piped_in(flow)).or_else(|| unfinished(flow))
}

fn changed_file(flow: &Flow) -> Option<String> {
    let (survey, history) = (flow.survey, &flow.survey.history);
    let old = history.channels.iter().enumerate().filter(|(_, file)| file.is_old);
    old.filter(|(id, _)| matches!(survey.roles[*id], Role::Data | Role::Opaque)).find_map(|(id, file)| {
        let name = |program: usize| history.programs[flow.actor_of[program]].name();
        let shown = survey.places.shown(&file.first_path);
        if flow.readers[id].is_empty() {
            return Some(format!(
                "`{}` adds to {shown}, which was there before, and every `prober run` would add to it again: have \
                 the command start that file afresh",
                name(flow.producer(id)?)
            ));
        }
        let (changer, verb) = change_of(file)?;
        Some(format!(
            "the command reads {shown}, and `{}` {verb} it, so `prober run` would not find that file as it was and \
             could damage it: have the command leave what it reads in place, and write under another name",
            name(changer)
        ))
    })
}

fn change_of(file: &Channel) -> Option<(usize, &'static str)> {
    let ended = file.ended_by.map(|by| (by, if file.path.exists() { "overwrites" } else { "removes" }));
    let moved = file.moved_by.first().map(|&by| (by, "moves"));
    file.writers().next().map(|by| (by, "changes")).or(moved).or(ended)
}

/// A script may ask a question and go on, but what a step read from there is lost.
fn piped_in(flow: &Flow) -> Option<String> {
    let history = &flow.survey.history;
    let outside = (0..history.channels.len()).filter(|&id| history.channels[id].kind == Kind::Outside);
    let reader = outside.flat_map(|id| history.readers(id)).find(|&reader| !flow.is_launcher[reader])?;
    Some(format!(
        "`{}` reads the command's stdin, which a run would not have: save that input, and add `< FILE` to the command",
        history.programs[reader].name()
    ))
}

fn unfinished(flow: &Flow) -> Option<String> {
    let history = &flow.survey.history;
    let running = flow.operators().map(|step| &history.programs[step]).find(|step| step.status.is_none())?;
    Some(format!("`{}` was still at work after the command had ended: have the command `wait` for it", running.name()))
}
