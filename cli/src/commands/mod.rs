//! One module for each command, or each pair of them.

mod diff;
mod export;
mod init;
mod operators;
mod records;
mod run;
mod runs;
mod store;
mod trace;
mod ui;
mod why;
mod why_not;

use clap::CommandFactory;

use crate::{
    args::{Cli, Command},
    failure::Result,
    pipeline,
    session::Context,
    terminal,
};

pub(crate) async fn dispatch(context: &Context, command: Command) -> Result {
    match command {
        Command::Init { shell, watch, dbt, force } => {
            init::init(context, shell.as_deref(), watch.as_deref(), dbt.as_deref(), force).await
        }
        Command::Run { sources } => run::run(context, &sources).await,
        Command::Runs => runs::runs(context).await,
        Command::Records(selection) => records::records(context, &selection).await,
        Command::Why { question, preview } => why::why(context, &question, preview).await,
        Command::WhyNot(args) => why_not::why_not(context, args).await,
        Command::Trace { record, budget } => trace::trace(context, record, budget).await,
        Command::Diff(args) => diff::diff(context, &args).await,
        Command::Profile(args) => operators::profile(context, args).await,
        Command::Index(args) => operators::index(context, args).await,
        Command::Export(args) => export::export(context, &args).await,
        Command::Ui { no_open, jobs } => ui::ui(context, no_open, jobs).await,
        Command::Delete => store::delete(context).await,
        Command::Backup { folder } => store::backup(context, &folder).await,
        Command::Restore { folder } => store::restore(context, &folder),
        Command::Schema => terminal::print(&format!("{:#}", pipeline::schema())),
        Command::Completions { shell } => {
            // The generator panics if it cannot write, so it does not get stdout itself.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "prober", &mut script);
            terminal::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
