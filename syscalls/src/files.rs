//! What each system call does to files.

use libc::{AT_FDCWD, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, O_CREAT, O_EXCL, O_NOFOLLOW, c_long};

use crate::task::Call;

/// The C library's bindings lack it on some processors. It has this number on all.
const FCHMODAT2: c_long = 452;

/// A path among a call's arguments.
#[derive(Clone, Copy, Debug)]
pub struct Named {
    /// The descriptor of the folder from which it starts, or `AT_FDCWD`. With an empty path, it is the file meant.
    pub from: i32,
    /// Which argument points to it.
    pub argument: usize,
    /// Whether a symbolic link at its end is followed.
    pub follows: bool,
}

/// A system call about files.
#[derive(Clone, Copy, Debug)]
pub enum FileCall {
    /// It changes nothing, as `stat`, `chdir` and `execve`.
    Look(Named),
    /// It opens a file with these flags.
    Open(Named, i32),
    /// It makes a folder, a symbolic link or a special file.
    Make(Named),
    /// It removes a file or an empty folder.
    Remove(Named),
    /// It changes a file's length.
    Truncate(Named),
    /// It changes a file's mode, owner, times or attributes.
    Describe(Named),
    /// It moves the first to the second, or swaps them.
    Rename { from: Named, to: Named, swaps: bool },
    /// It gives the first a second name.
    Link { from: Named, to: Named },
    /// It may cut or blank the file with this descriptor.
    TruncateOpen(i32),
    /// As `Describe`, for the file with this descriptor.
    DescribeOpen(i32),
    /// It lists the folder with this descriptor: `getdents64`.
    List(i32),
    /// `getcwd`.
    WorkingFolder,
    /// It binds or connects a socket, whose address may be a path.
    Socket { binds: bool },
    /// It changes what paths lead to, as `mount` and `chroot`.
    Remount,
    /// `prctl`, which can hide a process's memory from its follower.
    Control,
}

impl FileCall {
    /// `None` for any other call.
    pub fn of(call: &Call) -> Option<Self> {
        let number = |index: usize| call.arguments[index] as i32;
        let plain = |argument, follows| Named { from: AT_FDCWD, argument, follows };
        let at = |argument: usize, follows| Named { from: number(argument - 1), argument, follows };
        let unless = |flags: usize| number(flags) & AT_SYMLINK_NOFOLLOW == 0;
        let open = |named: Named, flags: i32| {
            let follows = flags & O_NOFOLLOW == 0 && flags & (O_CREAT | O_EXCL) != (O_CREAT | O_EXCL);
            Self::Open(Named { follows, ..named }, flags)
        };
        let rename = |from, to, swaps| Self::Rename { from, to, swaps };
        Some(match call.number {
            libc::SYS_openat => open(at(1, true), number(2)),
            libc::SYS_newfstatat | libc::SYS_faccessat2 => Self::Look(at(1, unless(3))),
            libc::SYS_statx => Self::Look(at(1, unless(2))),
            libc::SYS_execveat => Self::Look(at(1, unless(4))),
            libc::SYS_faccessat => Self::Look(at(1, true)),
            libc::SYS_readlinkat => Self::Look(at(1, false)),
            libc::SYS_execve | libc::SYS_chdir | libc::SYS_statfs => Self::Look(plain(0, true)),
            libc::SYS_getxattr | libc::SYS_listxattr => Self::Look(plain(0, true)),
            libc::SYS_lgetxattr | libc::SYS_llistxattr => Self::Look(plain(0, false)),
            libc::SYS_inotify_add_watch => Self::Look(plain(1, true)),
            libc::SYS_mkdirat | libc::SYS_mknodat => Self::Make(at(1, false)),
            libc::SYS_symlinkat => Self::Make(at(2, false)),
            libc::SYS_unlinkat => Self::Remove(at(1, false)),
            libc::SYS_truncate => Self::Truncate(plain(0, true)),
            libc::SYS_fchmodat => Self::Describe(at(1, true)),
            FCHMODAT2 | libc::SYS_utimensat => Self::Describe(at(1, unless(3))),
            libc::SYS_fchownat => Self::Describe(at(1, unless(4))),
            libc::SYS_setxattr | libc::SYS_removexattr => Self::Describe(plain(0, true)),
            libc::SYS_lsetxattr | libc::SYS_lremovexattr => Self::Describe(plain(0, false)),
            RENAMEAT => rename(at(1, false), at(3, false), false),
            libc::SYS_renameat2 => rename(at(1, false), at(3, false), number(4) as u32 & libc::RENAME_EXCHANGE != 0),
            libc::SYS_linkat => Self::Link { from: at(1, number(4) & AT_SYMLINK_FOLLOW != 0), to: at(3, false) },
            libc::SYS_ftruncate | libc::SYS_fallocate => Self::TruncateOpen(number(0)),
            libc::SYS_fchmod | libc::SYS_fchown | libc::SYS_fsetxattr | libc::SYS_fremovexattr => {
                Self::DescribeOpen(number(0))
            }
            libc::SYS_getdents64 => Self::List(number(0)),
            libc::SYS_getcwd => Self::WorkingFolder,
            libc::SYS_bind | libc::SYS_connect => Self::Socket { binds: call.number == libc::SYS_bind },
            libc::SYS_mount | libc::SYS_umount2 | libc::SYS_move_mount => Self::Remount,
            libc::SYS_chroot | libc::SYS_pivot_root | libc::SYS_setns => Self::Remount,
            libc::SYS_prctl => Self::Control,
            #[cfg(target_arch = "x86_64")]
            older => match older {
                libc::SYS_open => open(plain(0, true), number(1)),
                libc::SYS_creat => open(plain(0, true), O_CREAT | libc::O_WRONLY | libc::O_TRUNC),
                libc::SYS_stat | libc::SYS_access => Self::Look(plain(0, true)),
                libc::SYS_lstat | libc::SYS_readlink => Self::Look(plain(0, false)),
                libc::SYS_mkdir | libc::SYS_mknod => Self::Make(plain(0, false)),
                libc::SYS_symlink => Self::Make(plain(1, false)),
                libc::SYS_unlink | libc::SYS_rmdir => Self::Remove(plain(0, false)),
                libc::SYS_chmod | libc::SYS_chown | libc::SYS_utime | libc::SYS_utimes => {
                    Self::Describe(plain(0, true))
                }
                libc::SYS_lchown => Self::Describe(plain(0, false)),
                libc::SYS_futimesat => Self::Describe(at(1, true)),
                libc::SYS_rename => rename(plain(0, false), plain(1, false), false),
                libc::SYS_link => Self::Link { from: plain(0, false), to: plain(1, false) },
                _ => return None,
            },
            #[cfg(not(target_arch = "x86_64"))]
            _ => return None,
        })
    }
}

impl Call {
    /// For [`FileCall::Remove`]: it takes a folder, and no file.
    pub fn removes_folder(&self) -> bool {
        #[cfg(target_arch = "x86_64")]
        if self.number == libc::SYS_rmdir {
            return true;
        }
        self.number == libc::SYS_unlinkat && self.arguments[2] as i32 & libc::AT_REMOVEDIR != 0
    }

    /// For [`FileCall::Rename`]: it fails if something is at the new path.
    pub fn keeps_target(&self) -> bool {
        self.number == libc::SYS_renameat2 && self.arguments[4] as u32 & libc::RENAME_NOREPLACE != 0
    }
}

/// The bindings for 64-bit Arm lack this one too.
const RENAMEAT: c_long = if cfg!(target_arch = "x86_64") { 264 } else { 38 };
