//! Long work that is no stage of a run. It has checkpoints while it lasts, and leaves nothing behind.

use super::session::Session;
use crate::base::Result;
use crate::batch::{Clock, signals};
use crate::device::{Archive, Device, Persist};
use crate::report::progress::Progress;
use crate::store::{Checkpoints, remove_partial_files};
use std::path::Path;

pub struct Errand {
    title: &'static str,
    device: Device,
    checkpoints: Checkpoints,
    /// All that the work depends on. A checkpoint of other work is passed over.
    terms: Vec<u8>,
    clock: Clock,
    progress: Progress,
}

impl Errand {
    /// Keeps its checkpoints in `folder/TITLE`.
    pub fn new(session: &Session, title: &'static str, folder: &Path, terms: String) -> Self {
        let (device, checkpoints) = (session.device.clone(), Checkpoints::of(&folder.join(title)));
        remove_partial_files(&folder.join(title));
        Self {
            title,
            device,
            checkpoints,
            terms: terms.into(),
            clock: session.clock(),
            progress: Progress::new(title, 1),
        }
    }

    pub fn restore(&mut self, state: &mut dyn Persist) -> Result<()> {
        let Some(mut found) = self.checkpoints.newest(&self.device)? else { return Ok(()) };
        let mut terms = Vec::new();
        found.text("terms", &mut terms)?;
        if terms == self.terms {
            state.persist(&mut found, "state")?;
            tracing::info!("{}: resumed from {}", self.title, found.path.display());
        }
        Ok(())
    }

    /// `done` is the share of the work behind us.
    pub fn pause(&mut self, state: &mut dyn Persist, done: f64) -> Result<()> {
        self.progress.advance(done);
        let going_on = signals::check();
        if going_on.is_err() || self.clock.is_due() {
            self.clock.time(|| {
                self.checkpoints.write(&self.device, |archive| {
                    archive.text("terms", &mut self.terms)?;
                    state.persist(archive, "state")
                })
            })?;
        }
        going_on
    }

    pub fn end(self) -> Result<()> {
        self.checkpoints.remove()
    }
}
