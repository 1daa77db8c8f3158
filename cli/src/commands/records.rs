//! `prober records`.

use prober_proto::v1::Record;

use crate::{
    args::Selection,
    failure::Result,
    question::WHOLE_VALUES,
    render::{Focus, json, record},
    selection::Matches,
    session::Context,
    terminal::{self, harmless},
};

const SCREENFUL: u64 = 40;

pub(super) async fn records(context: &Context, selection: &Selection) -> Result {
    let mut session = context.session().await?;
    let for_screen = !context.common.json && terminal::is_terminal();
    let screenful = (for_screen && selection.limit.is_none()).then_some(SCREENFUL);
    // One more than is shown tells whether there are more.
    let mut matches = Matches::new(selection, selection.limit.or(screenful.map(|most| most + 1)), WHOLE_VALUES);
    let mut focus = Focus::default();
    selection.text.iter().for_each(|text| focus.add(text));
    let line = |record: &Record| match (context.common.json, for_screen, selection.place.position) {
        (true, ..) => terminal::json_line(&json::record(record)),
        (_, true, None) => record::row("", record, &focus, terminal::width()),
        (_, true, Some(_)) => record::in_full(record),
        (_, false, _) => format!("{}  {}", record::name(record), harmless(&record.value)),
    };
    let mut room = screenful.unwrap_or(u64::MAX) as usize;
    while let Some(page) = matches.page(&mut session).await? {
        let lines: Vec<String> = page.iter().take(room).map(line).collect();
        room -= lines.len();
        if !lines.is_empty() {
            terminal::print(&lines.join("\n"))?;
        }
    }
    matches.warn();
    match matches.given() {
        0 if selection.has_filter() || selection.place.position.is_some() => return Err(selection.nothing_matched()),
        0 => terminal::note(&format!("`{}` has no records.", selection.place)),
        given if screenful.is_some_and(|most| given > most) => {
            terminal::note("There are more: narrow them with TEXT or --where, raise --limit, or use a pipe.");
        }
        _ => {}
    }
    Ok(())
}
