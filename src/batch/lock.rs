//! One process to a folder.
//!
//! The kernel's lock on `.lock` dies with its process, but some cluster file systems have none, or
//! keep it to one node. So the file also names its owner, who rewrites it every few seconds.

use super::{signals, slurm};
use crate::base::{Error, Result, bad_input, files};
use crate::store::FORMAT_VERSION;
use serde::{Deserialize, Serialize};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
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
        let age = fs::metadata(path).and_then(|file| file.modified()).ok().and_then(|at| at.elapsed().ok());
        if age.is_some_and(|age| age > LONG_AGO) {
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

pub struct Lock {
    /// Dropping the sender ends the thread, which holds the file.
    heart: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Lock {
    pub fn take(folder: &Path) -> Result<Self> {
        files::create_folder(folder).map_err(|error| bad_input!("{error}"))?;
        let path = folder.join(".lock");
        let cannot_write = |error: io::Error| files::cannot_write(&path, error);
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let mut us = Owner {
            format_version: FORMAT_VERSION,
            host: slurm::host(),
            process: std::process::id(),
            job: slurm::Job::current(),
            beats: 0,
        };
        let mut file = open().map_err(cannot_write)?;
        match (file.try_lock(), Owner::read(&path)) {
            (Ok(()), Some(owner)) if owner.host == us.host => {}
            // A file server may hold a crashed node's lock for long.
            (_, Some(owner)) if owner.host != us.host && owner.is_requeued_as(&us) => {
                file = fs::remove_file(&path).and_then(|()| open()).map_err(cannot_write)?;
                let _ = file.try_lock();
            }
            (Err(TryLockError::WouldBlock), owner) => return Err(in_use(folder, owner)),
            (_, Some(owner)) if !owner.is_requeued_as(&us) && owner.is_beating(&path)? => {
                return Err(in_use(folder, Some(owner)));
            }
            _ => {}
        }
        file.set_len(0).and_then(|()| us.write(&file)).map_err(cannot_write)?;
        let (sender, receiver) = mpsc::channel();
        let beat = move || {
            while receiver.recv_timeout(BEAT) == Err(RecvTimeoutError::Timeout) {
                us.beats += 1;
                // If the disk has failed, the run's own next write says so.
                let _ = us.write(&file);
            }
            let _ = file.set_len(0);
        };
        Ok(Self { heart: Some((sender, thread::Builder::new().spawn(beat).map_err(cannot_write)?)) })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.heart.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn in_use(folder: &Path, owner: Option<Owner>) -> Error {
    let who = owner.map_or("another process".to_string(), |owner| {
        let job = owner.job.map_or(String::new(), |job| format!(" (Slurm job {})", job.id));
        format!("process {} on {}{job}", owner.process, owner.host)
    });
    bad_input!("{} is in use by {who}; wait for it or stop it, or choose another --out", folder.display())
}
