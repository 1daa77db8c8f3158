//! The collector that serves `.prober/` for as long as any `prober` command is using it.
//!
//! RocksDB admits one process, so the first command starts a detached server and later ones join it. Three file locks
//! order this. The kernel releases them, so a killed process leaves nothing stale.
//!
//! | lock | held by |
//! |---|---|
//! | `door` | a command, while it joins or leaves |
//! | `users` | every command, shared. The server waits to hold it alone, and then shuts down |
//! | `alive` | the server, from before it starts until it exits: it is the server's stdin |

use std::{
    env,
    fs::{self, DirBuilder, File},
    io::{self, BufRead, BufReader, Write},
    net::{Ipv4Addr, SocketAddr},
    os::unix::{
        fs::{DirBuilderExt, OpenOptionsExt},
        process::CommandExt,
    },
    path::{self, Path, PathBuf},
    process::{Child, Command, Stdio},
};

use prober_collector::{Collector, Config};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};

/// The hidden subcommand that calls [`serve`].
pub(crate) const SUBCOMMAND: &str = "embedded-collector";

/// The one that calls [`hold`].
pub(crate) const HOLD_SUBCOMMAND: &str = "embedded-lease";

const DOOR: &str = "door.lock";
const USERS: &str = "users.lock";
const ALIVE: &str = "alive.lock";
const ADDRESS: &str = "collector.json";
const LOG: &str = "collector.log";

/// How to reach the server. Only the folder's owner can read it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Address {
    pub(crate) grpc_url: String,
    pub(crate) http_url: Option<String>,
    pub(crate) token: String,
}

/// A `.prober` folder, which may not exist yet.
#[derive(Clone)]
pub(crate) struct Home(PathBuf);

impl Home {
    pub(crate) fn within(folder: &Path) -> Self {
        Self(folder.join(".prober"))
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    /// For runs' working files. Emptied whenever a server starts.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.0.join("scratch")
    }

    pub(crate) fn create(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let ignore = self.0.join(".gitignore");
        if ignore.exists() { Ok(()) } else { fs::write(ignore, "*\n") }
    }

    /// Joins the server, starting it if there is none.
    pub(crate) fn join(&self) -> Result<Lease> {
        self.try_join().map_err(Failure::file("open the store in", &self.0))
    }

    fn try_join(&self) -> io::Result<Lease> {
        self.create()?;
        let door = self.open(DOOR)?;
        door.lock()?;
        loop {
            let (users, alive) = (self.open(USERS)?, self.open(ALIVE)?);
            users.lock_shared()?;
            if alive.try_lock().is_ok() {
                let (server, address) = self.start(alive)?;
                return Ok(Lease { home: self.clone(), users, server: Some(server), address });
            }
            if let Some(address) = self.address() {
                return Ok(Lease { home: self.clone(), users, server: None, address });
            }
            // A server with no address is on its way out, or lost the command that started it.
            drop(users);
            alive.lock()?;
        }
    }

    fn start(&self, alive: File) -> io::Result<(Child, Address)> {
        let _ = fs::remove_file(self.0.join(ADDRESS));
        let _ = fs::remove_dir_all(self.scratch());
        let log = self.open(LOG)?;
        log.set_len(0)?;
        let mut server = Command::new(env::current_exe()?)
            .arg(SUBCOMMAND)
            .arg(path::absolute(self.0.parent().unwrap_or(&self.0).join("."))?)
            .stdin(alive)
            .stdout(Stdio::piped())
            .stderr(log)
            // Ctrl-C is for the command, which still needs the server to stop its question.
            .process_group(0)
            .spawn()?;
        let mut ready = String::new();
        BufReader::new(server.stdout.take().expect("it was piped")).read_line(&mut ready)?;
        if let Some(address) = self.address() {
            return Ok((server, address));
        }
        let status = server.wait()?;
        let log = fs::read_to_string(self.0.join(LOG))?;
        let cause = log.rsplit_once("error: ").map_or(log.trim(), |(_, cause)| cause.trim());
        Err(io::Error::other(if cause.is_empty() { format!("its collector ended ({status})") } else { cause.into() }))
    }

    fn address(&self) -> Option<Address> {
        serde_json::from_slice(&fs::read(self.0.join(ADDRESS)).ok()?).ok()
    }

    fn open(&self, name: &str) -> io::Result<File> {
        File::options().read(true).append(true).create(true).mode(0o600).open(self.0.join(name))
    }
}

/// Keeps the server running. The last one to be dropped waits for the server's exit.
pub(crate) struct Lease {
    home: Home,
    users: File,
    server: Option<Child>,
    pub(crate) address: Address,
}

impl Lease {
    fn leave(&mut self) -> io::Result<()> {
        let door = self.home.open(DOOR)?;
        door.lock()?;
        self.users.unlock()?;
        // Only other commands refuse an exclusive lock and yet allow a shared one.
        let others = self.users.try_lock().is_err() && self.users.try_lock_shared().is_ok();
        self.users.unlock()?;
        if !others {
            self.home.open(ALIVE)?.lock()?;
            self.server.as_mut().map(Child::wait).transpose()?;
        }
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // If the folder is gone, closing `users` still ends the server.
        let _ = self.leave();
    }
}

/// Joins the server for another program: prints its address, and leaves when stdin ends.
pub(crate) fn hold(home: &Home) -> Result {
    let lease = home.join()?;
    writeln!(io::stdout(), "{}", serde_json::json!(lease.address)).map_err(Failure::stdout)?;
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    Ok(())
}

/// Runs the collector until it has no users.
pub(crate) async fn serve(home: Home) -> Result {
    // RocksDB creates its files for all to read.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    let users = home.open(USERS).map_err(Failure::file("use", &home.0))?;
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).map_err(|error| Failure::Failed(format!("cannot make a token: {error}")))?;
    let token = format!("{:032x}", u128::from_le_bytes(secret));

    let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let mut config = Config::new(home.store());
    (config.listen, config.http, config.token) = (any_port, Some(any_port), Some(token.clone()));
    let collector = Collector::start(config).await.map_err(|error| Failure::Failed(error.to_string()))?;

    let address = Address { grpc_url: collector.grpc_url(), http_url: collector.http_url(), token };
    let published = home.open(ADDRESS).and_then(|mut file| file.write_all(&serde_json::to_vec(&address)?));
    published.map_err(Failure::file("write to", &home.0))?;
    let _ = writeln!(io::stdout(), "ready");

    let _alone = tokio::task::spawn_blocking(move || users.lock().map(|()| users)).await;
    let _ = fs::remove_file(home.0.join(ADDRESS));
    collector.shutdown().await;
    Ok(())
}
