//! One process to a folder.
//!
//! The kernel's lock on `.lock` dies with its process, but some cluster file systems have none, or
//! keep it to one node. So the file also names its owner, who rewrites it every few seconds.
//! An owner that falls silent may lose the folder. It reads the file before each change that it makes there, and so
//! finds that out when it wakes.

use super::{signals, slurm};
use crate::base::{Error, Result, bad_input, failed, files, lock};
use crate::store::FORMAT_VERSION;
use serde::{Deserialize, Serialize};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const BEAT: Duration = Duration::from_secs(3);
/// An owner that we watch in vain for this long is dead.
const SILENCE: Duration = Duration::from_secs(15);
/// So is one whose last beat is this old, even by another machine's clock.
const LONG_AGO: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Owner {
    format_version: u64,
    host: String,
    process: u32,
    job: Option<slurm::Job>,
    /// Tells one taking of the lock from every other.
    #[serde(default)]
    token: u64,
    beats: u64,
}

impl Owner {
    fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }

    /// The text never gets shorter, so it can be written in place.
    fn write(&self, file: &File) -> io::Result<()> {
        file.write_all_at(&serde_json::to_vec(self)?, 0)?;
        file.sync_data()
    }

    fn is_requeued_as(&self, later: &Self) -> bool {
        matches!((&self.job, &later.job), (Some(a), Some(b)) if a.id == b.id && a.restarts < b.restarts)
    }

    fn is_beating(&self, path: &Path) -> Result<bool> {
        if is_long_untouched(path) {
            return Ok(false);
        }
        let host = &self.host;
        tracing::info!("{} was left by a process on {host}; watching whether it lives", path.display());
        let began = Instant::now();
        while began.elapsed() < SILENCE {
            thread::sleep(Duration::from_millis(250));
            signals::check()?;
            if Self::read(path).is_some_and(|now| now != *self) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn is_long_untouched(path: &Path) -> bool {
    let age = fs::metadata(path).and_then(|file| file.modified()).ok().and_then(|at| at.elapsed().ok());
    age.is_some_and(|age| age > LONG_AGO)
}

/// The file as we wrote it.
struct Claim {
    path: PathBuf,
    file: File,
    us: Owner,
}

impl Claim {
    /// The file is opened afresh, which makes a network file system look at the server's copy.
    fn check(&self) -> Result<()> {
        let is_ours = || Owner::read(&self.path).is_some_and(|owner| owner.token == self.us.token);
        // A server may fail one read, and a rival's write in place may be half done.
        if is_ours()
            || (0..3).any(|_| {
                thread::sleep(Duration::from_millis(100));
                is_ours()
            })
        {
            return Ok(());
        }
        Err(failed!(
            "{} no longer names this process: another took the folder over while this one was silent, or the file was \
             removed. Nothing more is written there; if no other job has the run, go on with --resume",
            self.path.display()
        ))
    }
}

pub struct Lock {
    folder: PathBuf,
    /// Dropping the sender ends the thread, which holds the file.
    heart: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Lock {
    pub fn take(folder: &Path) -> Result<Self> {
        files::create_folder(folder).map_err(|error| bad_input!("{error}"))?;
        let path = folder.join(".lock");
        let cannot_write = |error: io::Error| files::cannot_write(&path, error);
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let us = Owner {
            format_version: FORMAT_VERSION,
            host: slurm::host(),
            process: std::process::id(),
            job: slurm::Job::current(),
            token: files::unique_number(),
            beats: 0,
        };
        let mut file = open().map_err(cannot_write)?;
        let (locked, owner) = (file.try_lock(), Owner::read(&path));
        let is_held = matches!(locked, Err(TryLockError::WouldBlock));
        let (is_free, is_abandoned) = match &owner {
            None => (!is_held, is_held && is_long_untouched(&path)),
            Some(owner) if owner.host == us.host && locked.is_ok() => (true, false),
            Some(owner) if owner.host == us.host && is_held && is_alive(owner.process) => (false, false),
            // A file server may hold a crashed node's lock for long, so only the heartbeat counts.
            Some(owner) => (false, owner.is_requeued_as(&us) || !owner.is_beating(&path)?),
        };
        if is_abandoned {
            // In a new file, the old owner's lock and its last beats reach nobody.
            file = fs::remove_file(&path).and_then(|()| open()).map_err(cannot_write)?;
            let _ = file.try_lock();
        } else if !is_free {
            return Err(in_use(folder, owner));
        }
        file.set_len(0).and_then(|()| us.write(&file)).map_err(cannot_write)?;
        let claim = Arc::new(Mutex::new(Claim { path: path.clone(), file, us }));
        let (guarded, (sender, receiver)) = (claim.clone(), mpsc::channel());
        files::set_guard(folder, Some(Arc::new(move || lock(&guarded).check())));
        let beat = move || {
            while receiver.recv_timeout(BEAT) == Err(RecvTimeoutError::Timeout) {
                let claim = &mut *lock(&claim);
                claim.us.beats += 1;
                // If the disk has failed, or the folder is lost, the run's own next write says so.
                let _ = claim.check().map(|()| claim.us.write(&claim.file));
            }
            let claim = lock(&claim);
            let _ = claim.check().map(|()| claim.file.set_len(0));
        };
        let heart = Some((sender, thread::Builder::new().spawn(beat).map_err(cannot_write)?));
        Ok(Self { folder: folder.to_path_buf(), heart })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        files::set_guard(&self.folder, None);
        if let Some((sender, thread)) = self.heart.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

/// Of a process on this machine.
fn is_alive(process: u32) -> bool {
    // SAFETY: signal 0 is never sent.
    let found = unsafe { libc::kill(process as libc::pid_t, 0) } == 0;
    found || io::Error::last_os_error().kind() == io::ErrorKind::PermissionDenied
}

fn in_use(folder: &Path, owner: Option<Owner>) -> Error {
    let who = owner.map_or("another process".to_string(), |owner| {
        let job = owner.job.map_or(String::new(), |job| format!(" (Slurm job {})", job.id));
        format!("process {} on {}{job}", owner.process, owner.host)
    });
    bad_input!("{} is in use by {who}; wait for it or stop it, or choose another --out", folder.display())
}
