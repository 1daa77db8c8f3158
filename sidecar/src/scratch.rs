//! Temporary folders that only their owner can enter.

use std::{
    env,
    fs::Permissions,
    io,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
};

use tempfile::TempDir;

/// Whether a byte needs no quoting in a shell.
pub(crate) fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"/._-".contains(&byte)
}

/// Its path is absolute and needs no quoting, so it can stand anywhere in a command.
pub(crate) fn folder() -> io::Result<TempDir> {
    let preferred = env::temp_dir();
    let is_usable = preferred.is_absolute() && preferred.as_os_str().as_bytes().iter().copied().all(is_plain);
    let parent = if is_usable { preferred } else { "/tmp".into() };
    tempfile::Builder::new().prefix("prober-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent)
}
