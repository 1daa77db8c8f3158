//! `prober delete`, `prober backup` and `prober restore`.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use bytesize::ByteSize;
use prober_proto::v1::{BackupRequest, DeleteRunRequest, RunRef};
use serde_json::json;
use tonic::Status;

use crate::{
    failure::{Failure, Result},
    new_folder::NewFolder,
    session::{Context, Session},
    terminal::{self, Spinner},
};

pub(super) async fn delete(context: &Context) -> Result {
    let Some(name) = &context.common.run else {
        return Err(Failure::Usage("say which run to delete: add --run NAME; `prober runs` lists them".into()));
    };
    let session = context.session().await?;
    let request = DeleteRunRequest { run: session.run_ref() };
    session.call("prober.v1.AdminService/DeleteRun", request, async |r| session.admin().delete_run(r).await).await?;
    done(context, json!({"deleted": name}), &format!("Deleted the run {name}."))
}

pub(super) async fn backup(context: &Context, path: &Path) -> Result {
    let folder = NewFolder::begin(path)?;
    let session = Session::connect(context.dialer_of_store()?, RunRef::default()).await?;
    let (request, span) = session.traced("prober.v1.AdminService/Backup", BackupRequest {});
    let record = |status: &Status| prober_telemetry::record_status(&span, status.code());
    let mut pieces = session.unless_hung(session.admin().backup(request)).await?.inspect_err(record)?.into_inner();
    let (mut open, mut bytes, mut spinner) = (None::<(String, File)>, 0, Spinner::new());
    let unwritable = || Failure::file::<io::Error>("write to", path);
    while let Some(piece) = session.unless_hung(pieces.message()).await?.inspect_err(record)? {
        if Path::new(&piece.file).file_name() != Some(piece.file.as_ref()) {
            return Err(Failure::Failed(format!("the collector sent {:?}, which is no plain file name", piece.file)));
        }
        if let Some((_, finished)) = open.take_if(|(name, _)| *name != piece.file) {
            finished.sync_all().map_err(unwritable())?;
        }
        let (_, file) = match &mut open {
            Some(open) => open,
            None => {
                open.insert((piece.file.clone(), private_file(&folder.path().join(&piece.file)).map_err(unwritable())?))
            }
        };
        file.write_all(&piece.data).map_err(unwritable())?;
        bytes += piece.data.len() as u64;
        spinner.show(&format!("copied {}", ByteSize(bytes)));
    }
    record(&Status::ok(""));
    open.map_or(Ok(()), |(_, file)| file.sync_all()).map_err(unwritable())?;
    spinner.clear();
    folder.finish()?;
    let message = format!("Copied {} to {}.", ByteSize(bytes), path.display());
    done(context, json!({"backup": path.display().to_string(), "bytes": bytes}), &message)
}

pub(super) fn restore(context: &Context, from: &Path) -> Result {
    let (home, shown) = (context.home(), from.display());
    if context.common.collector.is_some() {
        return Err(Failure::Usage(format!("a collector opens a backup itself: start it with --data {shown}")));
    } else if !from.join("CURRENT").is_file() {
        return Err(Failure::Usage(format!("{shown} is not a backup: name a folder that `prober backup` wrote")));
    } else if home.store().exists() {
        return Err(Failure::Failed(format!("there is a store already: move {} away first", home.store().display())));
    }
    home.create().map_err(Failure::file("create", &home.store()))?;
    let folder = NewFolder::begin(&home.store())?;
    let copy = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        let mut file = private_file(&folder.path().join(entry.file_name()))?;
        io::copy(&mut File::open(entry.path())?, &mut file).and_then(|_| file.sync_all())
    };
    fs::read_dir(from).and_then(|mut entries| entries.try_for_each(copy)).map_err(Failure::file("copy", from))?;
    folder.finish()?;
    // Opening it is the check that it is whole.
    context.dialer().inspect_err(|_| drop(fs::remove_dir_all(home.store())))?;
    done(context, json!({"restored": shown.to_string()}), &format!("Restored {shown}."))
}

fn private_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

fn done(context: &Context, object: serde_json::Value, message: &str) -> Result {
    if context.common.json {
        return terminal::print_json(&object);
    }
    terminal::note(message);
    Ok(())
}
