//! Sees each call that a replay makes about a file, has it ruled on, and leads it to where that file lies.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::ExitStatus,
};

use prober_syscalls::{Action, Call, FileCall, Named, Observer, Task};
use tokio::sync::oneshot;

use super::{
    super::room::Footprint,
    layer::Denial,
    listing::Listings,
    rules::{Rules, Ruling, opens_for_change},
    walk::{Reached, Walker},
};

/// The size of `sun_path`, and of the family before it.
const SOCKET_ADDRESS_BYTES: usize = 110;

pub(super) struct Guard {
    pub(super) rules: Rules,
    /// The first reason why what the replay wrote is no evidence.
    pub(super) refusal: Option<String>,
    pub(super) exit: Option<oneshot::Sender<ExitStatus>>,
    pub(super) aliases: HashMap<PathBuf, PathBuf>,
    /// For a resident: its inputs, which it must leave to its forks.
    pub(super) untouchable: Vec<PathBuf>,
    pub(super) footprint: Footprint,
    walker: Walker,
    listings: Listings,
    /// The real file that each task is making.
    creating: HashMap<Task, PathBuf>,
}

/// A path of a call.
struct Argument {
    index: usize,
    reached: Reached,
    /// It must be a folder.
    ends_in_slash: bool,
}

impl Guard {
    pub(super) fn new(rules: Rules) -> Self {
        let (aliases, untouchable, footprint, walker, listings, creating) = Default::default();
        Self { rules, refusal: None, exit: None, aliases, untouchable, footprint, walker, listings, creating }
    }

    /// Makes it go on from what a resident has done to files.
    pub(super) fn inherit(&mut self, resident: &Self) -> Result<(), Denial> {
        self.walker.moved = Some((resident.rules.scratch.clone(), self.rules.scratch.clone()));
        self.rules.written.extend(resident.rules.written.iter().cloned());
        if let Some(read) = &mut self.rules.read {
            read.extend(resident.rules.read.iter().flatten().cloned());
        }
        self.rules.layer.inherit(&resident.rules.layer, &resident.untouchable)
    }

    /// Where a path of the sidecar's own settings leads.
    pub(super) fn locate(&mut self, path: &Path) -> Result<PathBuf, Denial> {
        let start = if path.is_absolute() { PathBuf::new() } else { std::env::current_dir()? };
        Ok(self.walker.walk(&self.rules.layer, None, &start, path, true)?.path)
    }

    fn reach(&mut self, task: Task, from: i32, path: &Path, follows: bool) -> Result<Reached, Denial> {
        let reached = if let Some(alias) = self.aliases.get(path) {
            Reached { path: alias.clone(), is_diverted: true }
        } else {
            let start = if path.is_absolute() { PathBuf::new() } else { fs::read_link(task.descriptor(from))? };
            self.walker.walk(&self.rules.layer, Some(task), &start, path, follows)?
        };
        if self.untouchable.iter().any(|input| reached.path.starts_with(input)) {
            return Err(Denial::Refusal(format!("it reached for its input {}", path.display())));
        }
        self.rules.layer.fill(&reached.path).map(|()| reached)
    }

    /// `None` if the path is empty, so that the call is about a descriptor.
    fn argument(&mut self, task: Task, call: &Call, named: Named) -> Result<Option<Argument>, Denial> {
        let path = match call.arguments[named.argument] {
            0 => return Ok(None),
            address => task.read_path(address).map_err(unreadable)?,
        };
        let (index, ends_in_slash) = (named.argument, path.as_os_str().as_bytes().ends_with(b"/"));
        let reached = (!path.as_os_str().is_empty()).then(|| self.reach(task, named.from, &path, named.follows));
        Ok(reached.transpose()?.map(|reached| Argument { index, reached, ends_in_slash }))
    }

    fn decide(&mut self, task: Task, call: &Call, file_call: FileCall) -> Result<Action, Denial> {
        let is_plain = self.rules.layer.is_empty()
            && self.aliases.is_empty()
            && self.rules.read.is_none()
            && self.walker.moved.is_none();
        let named = match file_call {
            FileCall::Look(_) | FileCall::List(_) | FileCall::WorkingFolder if is_plain => return Ok(Action::Pass),
            FileCall::Open(_, flags) if is_plain && !opens_for_change(flags) => return Ok(Action::Pass),
            FileCall::List(descriptor) => return Ok(self.listings.enter(&self.rules.layer, task, descriptor)?),
            FileCall::WorkingFolder => return self.tell_working_folder(task, call),
            FileCall::Socket { binds } => return self.lead_socket(task, call, binds),
            FileCall::TruncateOpen(descriptor) => return self.truncate_open(task, descriptor),
            FileCall::DescribeOpen(descriptor) => return self.describe_open(task, descriptor),
            // A program that hid its memory could not be followed any more.
            FileCall::Control if call.arguments[0] as i32 == libc::PR_SET_DUMPABLE => return Ok(Action::Answer(0)),
            FileCall::Control => return Ok(Action::Pass),
            FileCall::Remount => {
                return Err(Denial::Refusal(
                    "it mounts something or changes its root folder, after which files cannot be protected from it: \
                     start the sidecar inside that sandbox"
                        .into(),
                ));
            }
            FileCall::Rename { from, to, .. } | FileCall::Link { from, to } => {
                let missing = || Denial::Error(libc::ENOENT);
                let from = self.argument(task, call, from)?.ok_or_else(missing)?;
                if matches!(file_call, FileCall::Link { .. }) {
                    self.rules.layer.found(&from.reached.path).ok_or_else(missing)?;
                }
                let to = self.argument(task, call, to)?.ok_or_else(missing)?;
                self.walker.forget();
                let (old, new) = (&from.reached.path, &to.reached.path);
                let ruling = match file_call {
                    FileCall::Rename { swaps, .. } => self.rules.rename(old, new, swaps, call.keeps_target())?,
                    _ => self.rules.link(old, new)?,
                };
                return Ok(self.carry_out(task, ruling, &[from, to]));
            }
            FileCall::Look(named) | FileCall::Open(named, _) | FileCall::Make(named) => named,
            FileCall::Remove(named) | FileCall::Truncate(named) | FileCall::Describe(named) => named,
        };
        let Some(argument) = self.argument(task, call, named)? else {
            let describes = matches!(file_call, FileCall::Describe(_));
            return if describes { self.describe_open(task, named.from) } else { Ok(Action::Pass) };
        };
        let path = &argument.reached.path;
        let ruling = match file_call {
            FileCall::Open(_, flags) => self.rules.open(path, flags)?,
            FileCall::Make(_) => self.rules.make(path)?,
            FileCall::Truncate(_) => self.rules.truncate(path)?,
            FileCall::Describe(_) => self.rules.describe(path)?,
            FileCall::Remove(_) => {
                self.walker.forget();
                self.rules.remove(path, call.removes_folder())?
            }
            _ => Ruling::Proceed,
        };
        Ok(self.carry_out(task, ruling, &[argument]))
    }

    /// The path at which the kernel finds what the replay means, if that is not the one that the replay gave.
    fn detour(&self, Reached { path, is_diverted }: &Reached) -> Option<Vec<u8>> {
        let layer = &self.rules.layer;
        (*is_diverted || layer.is_private(path)).then(|| layer.place(path).as_os_str().as_bytes().to_vec())
    }

    fn carry_out(&mut self, task: Task, ruling: Ruling, arguments: &[Argument]) -> Action {
        let detour = |Argument { index, reached, ends_in_slash }: &Argument| {
            let end: &[u8] = if *ends_in_slash { b"/\0" } else { b"\0" };
            Some((*index, [&self.detour(reached)?, end].concat()))
        };
        let buffers: Vec<_> = arguments.iter().filter_map(detour).collect();
        if ruling == Ruling::Create {
            self.creating.insert(task, arguments[0].reached.path.clone());
        }
        match ruling {
            Ruling::Done => Action::Answer(0),
            _ if !buffers.is_empty() => Action::Redirect { buffers, numbers: Vec::new() },
            Ruling::Create => Action::Await,
            Ruling::Proceed => Action::Pass,
        }
    }

    fn lead_socket(&mut self, task: Task, call: &Call, binds: bool) -> Result<Action, Denial> {
        let mut address = vec![0; (call.arguments[2] as u32 as usize).min(SOCKET_ADDRESS_BYTES)];
        task.read(call.arguments[1], &mut address).map_err(unreadable)?;
        let family = (libc::AF_UNIX as u16).to_ne_bytes();
        let path = address.strip_prefix(&family).and_then(|rest| rest.split(|&byte| byte == 0).next());
        let Some(path) = path.filter(|path| !path.is_empty()) else {
            // Libraries take any free port only to see whether IPv6 works.
            self.footprint.uses_sockets |= path.is_some() || address.get(2..4).is_some_and(|port| port != [0, 0]);
            return Ok(Action::Pass);
        };
        let reached = self.reach(task, libc::AT_FDCWD, OsStr::from_bytes(path).as_ref(), !binds)?;
        self.footprint.uses_sockets |= !binds && reached.path.exists();
        if binds && self.rules.make(&reached.path)? == Ruling::Create {
            self.creating.insert(task, reached.path.clone());
        }
        let Some(detour) = self.detour(&reached) else { return Ok(if binds { Action::Await } else { Action::Pass }) };
        let address = [&family[..], &detour, b"\0"].concat();
        if address.len() > SOCKET_ADDRESS_BYTES {
            let path = reached.path.display();
            return Err(Denial::Refusal(format!("the private path of its socket {path} is too long: shorten TMPDIR")));
        }
        Ok(Action::Redirect { numbers: vec![(2, address.len() as u64)], buffers: vec![(1, address)] })
    }

    fn tell_working_folder(&self, task: Task, call: &Call) -> Result<Action, Denial> {
        let Some(folder) = self.rules.layer.original(&fs::read_link(task.entry("cwd"))?) else {
            return Ok(Action::Pass);
        };
        let ([address, room, ..], bytes) = (call.arguments, [folder.as_os_str().as_bytes(), b"\0"].concat());
        if bytes.len() as u64 > room {
            return Err(Denial::Error(libc::ERANGE));
        }
        task.write(address, &bytes)?;
        Ok(Action::Answer(bytes.len() as i64))
    }

    /// The path of the real file that a descriptor leads to, unless that may be changed.
    fn protected(&self, task: Task, descriptor: i32) -> Result<Option<PathBuf>, Denial> {
        let entry = task.descriptor(descriptor);
        let path = fs::read_link(&entry).map_err(|_| Denial::Error(libc::EBADF))?;
        Ok((!self.rules.may_change_open(&path, &fs::metadata(entry)?)).then_some(path))
    }

    fn describe_open(&self, task: Task, descriptor: i32) -> Result<Action, Denial> {
        Ok(self.protected(task, descriptor)?.map_or(Action::Pass, |_| Action::Answer(0)))
    }

    fn truncate_open(&self, task: Task, descriptor: i32) -> Result<Action, Denial> {
        let Some(path) = self.protected(task, descriptor)?.filter(|path| path.is_file()) else {
            return Ok(Action::Pass);
        };
        Err(Denial::Refusal(format!(
            "it opens {} to append to it and then changes its length, which cannot be kept from the real file: set \
             `isolate = true`, or give the sidecar --isolate",
            path.display()
        )))
    }
}

fn unreadable(error: std::io::Error) -> Denial {
    if error.raw_os_error() != Some(libc::EPERM) {
        return error.into();
    }
    Denial::Refusal(
        "it changes its user, or runs a program that may not be read, so the sidecar cannot see which files it opens: \
         run the sidecar as that user"
            .into(),
    )
}

impl Observer for Guard {
    fn enter(&mut self, task: Task, call: &Call) -> Action {
        match FileCall::of(call).map_or(Ok(Action::Pass), |file_call| self.decide(task, call, file_call)) {
            Ok(action) => action,
            Err(Denial::Error(error)) => Action::Answer(-i64::from(error)),
            Err(Denial::Refusal(reason)) => {
                self.refusal.get_or_insert(reason);
                Action::Answer(-i64::from(libc::EACCES))
            }
        }
    }

    fn leave(&mut self, task: Task, call: &Call, result: i64) -> i64 {
        if let Some(made) = self.creating.remove(&task).filter(|_| result >= 0) {
            self.rules.has_made(&made);
        }
        if call.number == libc::SYS_getdents64 { self.listings.leave(task, call, result) } else { result }
    }

    fn measured(&mut self, _task: Task, peak_bytes: u64) {
        self.footprint.peak_bytes = self.footprint.peak_bytes.max(peak_bytes);
    }

    fn ended(&mut self, task: Task, status: ExitStatus, is_first: bool) {
        self.creating.remove(&task);
        if let Some(exit) = self.exit.take_if(|_| is_first) {
            let _ = exit.send(status);
        }
    }
}
