//! The shell command that runs one step as it ran: its folder, variables, words and redirections.

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
    sync::LazyLock,
};

use super::{
    flow::Flow,
    history::{ChannelId, Kind, Program, ProgramId},
    roles::Role,
    secrets,
};

/// Variables that shells and `make` keep for themselves.
const BOOKKEEPING: [&str; 10] =
    ["_", "MAKELEVEL", "MAKEOVERRIDES", "MAKE_TERMERR", "MAKE_TERMOUT", "MFLAGS", "OLDPWD", "PS1", "PWD", "SHLVL"];
/// Linux allows 128 KiB in the one word that `sh -c` gets.
const LONGEST_COMMAND: usize = 100 << 10;

static OWN_VARIABLES: LazyLock<BTreeMap<OsString, OsString>> = LazyLock::new(|| env::vars_os().collect());
static OWN_SECRETS: LazyLock<Vec<(String, String)>> = LazyLock::new(secrets::inherited);

/// Completes a sentence about the program, such as "`sort` …".
type Refusal = String;

enum Piece {
    Text(String),
    /// The file that holds what came through this pipe.
    Input(ChannelId),
}

pub(super) struct Invocation(Vec<Piece>);

impl Invocation {
    pub(super) fn of(flow: &Flow, step: ProgramId) -> Result<Self, Refusal> {
        if flow.teed_file(step).is_some() {
            let mut copy = Builder { flow, step, pieces: vec![Piece::Text("cat".into())] };
            copy.redirect_stdin()?;
            return Ok(Self(copy.pieces));
        }
        let mut builder = Builder { flow, step, pieces: Vec::new() };
        builder.prepare_files()?;
        builder.set_scene()?;
        let is_bare = builder.pieces.is_empty();
        builder.add_words()?;
        builder.redirect_stdin()?;
        builder.redirect_output()?;
        let program = builder.program();
        let invocation = match &program.words[..] {
            // A recipe, or the user's own line, reads better as it was written.
            [_, flag, script] if is_bare && builder.pieces.len() == 3 && program.name() == "sh" && flag == "-c" => {
                let script = text(script)?;
                if is_free_of_secrets(script) { Self(vec![Piece::Text(script.into())]) } else { Self(builder.pieces) }
            }
            _ => Self(builder.pieces),
        };
        match invocation.written(|_| String::new()) {
            command if command.len() > LONGEST_COMMAND => Err("has more words than one command can hold".into()),
            _ if secrets::holds_secret(&unquoted(program)) => Err(secret_refusal("a word")),
            _ => Ok(invocation),
        }
    }

    pub(super) fn written(&self, dataset_of: impl Fn(ChannelId) -> String) -> String {
        let pieces = self.0.iter().map(|piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Input(pipe) => format!("\"$PROBER_IN_{}\"", dataset_of(*pipe).to_uppercase().replace('-', "_")),
        });
        pieces.collect::<Vec<_>>().join(" ")
    }
}

pub(super) fn is_free_of_secrets(text: &str) -> bool {
    !secrets::holds_secret(text) && OWN_SECRETS.iter().all(|(_, value)| !text.contains(value))
}

fn secret_refusal(what: &str) -> Refusal {
    format!("is given {what} that looks like a secret")
}

/// With a reference in place of each secret that Prober has too.
fn referring(text: &str) -> String {
    OWN_SECRETS.iter().fold(text.into(), |text, (name, value)| text.replace(value, &format!("${name}")))
}

fn unquoted(program: &Program) -> String {
    referring(&program.words.join(" ".as_ref()).to_string_lossy())
}

fn text(word: &OsStr) -> Result<&str, Refusal> {
    word.to_str().ok_or_else(|| "is given a name that is not UTF-8".into())
}

fn quoted(word: &str) -> String {
    let inside = |(name, value): &(String, String)| Some((word.split_once(value.as_str())?, name.clone()));
    if let Some(((before, after), name)) = OWN_SECRETS.iter().find_map(inside) {
        let around = |part: &str| if part.is_empty() { String::new() } else { quoted(part) };
        format!("{}\"${name}\"{}", around(before), around(after))
    } else if !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "%+,-./:=@_".contains(c)) {
        word.into()
    } else if word.contains('\'') && !word.contains(['"', '$', '\\', '`']) {
        format!("\"{word}\"")
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// A path that no program takes for an option.
fn quoted_path(path: &Path) -> Result<String, Refusal> {
    let path = text(path.as_os_str())?;
    Ok(if path.starts_with('-') { quoted(&format!("./{path}")) } else { quoted(path) })
}

fn is_shell_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

struct Builder<'a> {
    flow: &'a Flow<'a>,
    step: ProgramId,
    pieces: Vec<Piece>,
}

impl<'a> Builder<'a> {
    fn program(&self) -> &'a Program {
        &self.flow.survey.history.programs[self.step]
    }

    fn has_make(&self) -> bool {
        self.flow.survey.history.family(self.step).into_iter().any(Program::is_make)
    }

    fn add(&mut self, text: impl Into<String>) {
        self.pieces.push(Piece::Text(text.into()));
    }

    fn add_for_each(&mut self, command: &str, paths: BTreeSet<&Path>) -> Result<(), Refusal> {
        let written = paths.into_iter().map(|path| quoted_path(self.flow.survey.places.written(path)));
        let paths = written.collect::<Result<Vec<_>, _>>()?;
        if !paths.is_empty() {
            self.add(format!("{command} {} &&", paths.join(" ")));
        }
        Ok(())
    }

    /// Makes the folders that another command made for the step, and clears away the files that it expects to be new.
    fn prepare_files(&mut self) -> Result<(), Refusal> {
        let (flow, step, history) = (self.flow, self.step, &self.flow.survey.history);
        let files = flow.written[step].iter().map(|&id| &history.channels[id]).filter(|file| file.kind == Kind::File);
        let logs = self.program().streams[1..].iter().flatten().filter(|&&id| self.keeps_log(id));
        let folders = files.chain(logs.map(|&id| &history.channels[id])).filter_map(|file| file.path.parent());
        let is_made_for_it = |folder: &&Path| {
            let is_below = !flow.survey.places.folder.starts_with(folder);
            is_below && history.folders.get(*folder).is_some_and(|&maker| flow.actor_of[maker] != step)
        };
        let needed =
            folders.chain([self.program().folder.as_path()]).filter_map(|it| it.ancestors().find(is_made_for_it));
        let needed: BTreeSet<&Path> = needed.collect();
        let implied: BTreeSet<&Path> = needed.iter().flat_map(|folder| folder.ancestors().skip(1)).collect();
        self.add_for_each("mkdir -p", &needed - &implied)?;

        // `make` would find them up to date, and do nothing.
        let has_make = self.has_make();
        let expects_none = |id: &ChannelId| {
            let file = &history.channels[*id];
            let replaces = file.emptied_by.iter().chain(&file.moved_by).any(|&by| flow.actor_of[by] == step);
            (has_make || !replaces) && !file.is_old && !self.program().streams.contains(&Some(*id))
        };
        let stale = flow.outputs(step).into_iter().filter(expects_none).map(|id| history.channels[id].path.as_path());
        self.add_for_each("rm -f", stale.collect())
    }

    /// Goes to the step's folder, and sets what differs from Prober's own environment.
    fn set_scene(&mut self) -> Result<(), Refusal> {
        let (program, survey) = (self.program(), self.flow.survey);
        if program.folder != survey.places.folder {
            self.add_for_each("cd", [program.folder.as_path()].into())?;
        }
        let variables = program.variables();
        let matters = |name: &str| !BOOKKEEPING.contains(&name);
        let unset = OWN_VARIABLES.keys().filter(|name| !variables.contains_key(name.as_os_str()));
        let unset: Vec<&str> =
            unset.filter_map(|name| name.to_str()).filter(|it| matters(it) && is_shell_name(it)).collect();
        if !unset.is_empty() {
            self.add(format!("unset {} &&", unset.join(" ")));
        }
        if let Some((_, fixed)) = self.flow.fixed_stdin(self.step) {
            if secrets::holds_secret(&referring(fixed)) {
                return Err(secret_refusal("a here-document"));
            }
            self.add(format!("printf %s {} |", quoted(fixed)));
        } else if self.pads_for_a_pipe() {
            self.add("cat |");
        }
        for (name, value) in variables {
            let own = OWN_VARIABLES.get(name);
            if own.is_none_or(|own| own != value) && matters(text(name)?) {
                self.assign(text(name)?, text(value)?, own.and_then(|own| own.to_str()))?;
            }
        }
        Ok(())
    }

    fn assign(&mut self, name: &str, value: &str, own: Option<&str>) -> Result<(), Refusal> {
        let is_passed_on = OWN_SECRETS.iter().any(|(_, secret)| secret == value);
        if secrets::is_secret_variable(name, value) && !is_passed_on {
            return Err(secret_refusal(&format!("a variable, {name},")));
        } else if !is_shell_name(name) {
            return Err("is given an exported function, or a variable that `sh` cannot set".into());
        }
        match own.filter(|own| !own.is_empty()).and_then(|own| value.strip_suffix(own)?.strip_suffix(':')) {
            Some(added) => self.add(format!("{name}={}:\"${name}\"", quoted(added))),
            None if name == "MAKEFLAGS" => {
                // Only a `make` has use for these, and the job slots belonged to the one that was watched.
                let flags = value.split(' ').filter(|flag| !flag.starts_with("--jobserver"));
                let flags = flags.collect::<Vec<_>>().join(" ");
                if self.has_make() && !flags.trim().is_empty() {
                    self.add(format!("{name}={}", quoted(&flags)));
                }
            }
            None => self.add(format!("{name}={}", quoted(value))),
        }
        Ok(())
    }

    /// `wc` sizes its columns by its stdin if that is a file, which it is for an operator.
    fn pads_for_a_pipe(&self) -> bool {
        let program = self.program();
        let has_one_column = matches!(&program.words[..], [_, flag] if flag.len() == 2);
        let is_piped =
            program.streams[0].is_some_and(|stdin| self.flow.inputs(self.step).eq([stdin]) && self.is_pipe(stdin));
        program.name() == "wc" && !has_one_column && is_piped
    }

    fn is_pipe(&self, channel: ChannelId) -> bool {
        self.flow.survey.roles[channel] == Role::Pipe
    }

    fn add_words(&mut self) -> Result<(), Refusal> {
        let program = self.program();
        if program.words.is_empty() {
            return Err("was started in a way that hides its words".into());
        }
        for (index, word) in program.words.iter().enumerate() {
            match (program.substitutions.get(&index), quoted(text(word)?)) {
                (Some(&pipe), _) => self.pieces.push(Piece::Input(pipe)),
                // Bare, this would be an assignment.
                (None, word) if index == 0 && word.contains('=') && !word.contains(['\'', '"']) => {
                    self.add(format!("'{word}'"))
                }
                (None, word) => self.add(word),
            }
        }
        Ok(())
    }

    fn redirect_stdin(&mut self) -> Result<(), Refusal> {
        let (flow, step, history) = (self.flow, self.step, &self.flow.survey.history);
        let Some(stdin) = self.program().streams[0].filter(|_| flow.fixed_stdin(step).is_none()) else { return Ok(()) };
        let is_read = history.readers(stdin).any(|reader| flow.actor_of[reader] == step);
        match history.channels[stdin].kind {
            Kind::File if is_read => self.redirect("<", stdin)?,
            Kind::Pipe if flow.inputs(step).eq([stdin]) => {}
            Kind::Pipe if flow.inputs(step).any(|input| input == stdin) => {
                self.pieces.extend([Piece::Text("<".into()), Piece::Input(stdin)]);
            }
            // Otherwise it would find its one input there as well.
            _ if history.family(step).iter().any(|member| member.read_stdin && member.streams[0] == Some(stdin)) => {
                self.add("< /dev/null");
            }
            _ => {}
        }
        Ok(())
    }

    /// A log that several steps share is left to the terminal, since operators run at the same time.
    fn keeps_log(&self, id: ChannelId) -> bool {
        let (flow, history) = (self.flow, &self.flow.survey.history);
        let holds = |other: ProgramId| history.programs[other].streams.contains(&Some(id));
        flow.survey.roles[id] == Role::Log
            && (history.channels[id].is_appended_to || flow.steps().filter(|&other| holds(other)).eq([self.step]))
    }

    fn redirect_output(&mut self) -> Result<(), Refusal> {
        let (flow, history) = (self.flow, &self.flow.survey.history);
        let [_, stdout, stderr] = self.program().streams;
        let has_files = !flow.outputs(self.step).is_empty();
        for (number, id) in [("", stdout), ("2", stderr)].into_iter().filter_map(|(number, id)| Some((number, id?))) {
            let channel = &history.channels[id];
            let is_dataset = flow.written[self.step].contains(&id) && flow.survey.roles[id] != Role::Temporary;
            let is_kept_log = self.keeps_log(id) && (has_files || stdout != Some(id));
            let is_discarded = has_files && number.is_empty() && channel.path == Path::new("/dev/null");
            if number == "2" && stdout == stderr && (is_dataset || is_kept_log) {
                self.add("2>&1");
            } else if is_kept_log && channel.is_appended_to {
                self.redirect(&format!("{number}>>"), id)?;
            } else if is_kept_log || is_discarded || (is_dataset && channel.kind == Kind::File) {
                self.redirect(&format!("{number}>"), id)?;
            }
        }
        Ok(())
    }

    fn redirect(&mut self, sign: &str, file: ChannelId) -> Result<(), Refusal> {
        let (survey, from) = (self.flow.survey, &self.program().folder);
        let path = &survey.history.channels[file].path;
        let within_folder = from.ancestors().take_while(|above| above.starts_with(&survey.places.folder));
        let relative = within_folder.enumerate().find_map(|(steps_up, above)| {
            Some(std::iter::repeat_n("..", steps_up).collect::<PathBuf>().join(path.strip_prefix(above).ok()?))
        });
        self.add(format!("{sign} {}", quoted_path(relative.as_deref().unwrap_or(path))?));
        Ok(())
    }
}
