//! Starting a run in its folder, or taking up the one that is there.

use super::{Clock, Lock, changes, slurm};
use crate::base::{Result, bad_input};
use crate::device::Device;
use crate::store::{self, Attempt, Provenance, RUN_FILE, Run};
use std::path::Path;
use std::time::UNIX_EPOCH;

pub struct Launch<'a> {
    pub folder: &'a Path,
    pub resume: bool,
    pub clock: Clock,
}

enum Found {
    Nothing,
    Unfinished(Provenance),
    Finished,
}

/// What `folder` holds of the run that `wanted` describes. Any other run is refused.
fn find(folder: &Path, wanted: &Provenance) -> Result<Found> {
    let Some((earlier, has_ended)) = Run::peek(folder)? else { return Ok(Found::Nothing) };
    let has_more_work = changes::allow(folder, &earlier, wanted)?;
    Ok(if has_ended && !has_more_work { Found::Finished } else { Found::Unfinished(earlier) })
}

pub fn is_finished(folder: &Path, wanted: &Provenance) -> Result<bool> {
    Ok(matches!(find(folder, wanted)?, Found::Finished))
}

/// The run to work on and the lock on its folder, or `None` if nothing is left to do.
pub fn open(launch: &Launch, device: &Device, mut provenance: Provenance) -> Result<Option<(Run, Lock)>> {
    let folder = launch.folder;
    // A finished run is left untouched, so it may be in a folder that we cannot write.
    if launch.resume && is_finished(folder, &provenance)? {
        tracing::info!("{} is finished already", folder.display());
        return Ok(None);
    }
    let lock = Lock::take(folder)?;
    if !launch.resume && folder.join(RUN_FILE).exists() {
        return Err(bad_input!(
            "{} already holds a run; go on with it by --resume, choose another --out, or remove that folder",
            folder.display()
        ));
    }
    let earlier = match find(folder, &provenance)? {
        Found::Nothing => None,
        Found::Unfinished(earlier) => Some(earlier),
        Found::Finished => return Ok(None),
    };
    let attempt = this_attempt(device);
    let verb = if earlier.is_some() { "resuming" } else { "running" };
    let Attempt { device: name, threads, .. } = &attempt;
    tracing::info!("{verb} on {name} with {threads} threads, into {}", folder.display());
    if let Some(earlier) = &earlier {
        inherit(&mut provenance, earlier, &attempt);
    }
    provenance.attempts.push(attempt);
    Ok(Some((Run::open(folder, device, provenance, earlier)?, lock)))
}

/// Keeps the attempts so far, and what they found past the end of a rehearsal.
fn inherit(provenance: &mut Provenance, earlier: &Provenance, attempt: &Attempt) {
    if let Some(last) = earlier.attempts.last()
        && (last.device != attempt.device || last.program_version != attempt.program_version)
    {
        tracing::warn!(
            "the run was last on {} with mfgflow {}, so its bits may differ from an uninterrupted run's",
            last.device,
            last.program_version
        );
    }
    provenance.edition = earlier.edition;
    provenance.attempts.clone_from(&earlier.attempts);
    provenance.inputs.extend(earlier.inputs.clone());
    for (name, value) in &earlier.parameters {
        provenance.parameters.entry(name).or_insert_with(|| value.clone());
    }
}

fn this_attempt(device: &Device) -> Attempt {
    let (slurm_job_id, slurm_restart_count) = slurm::Job::current().map(|job| (job.id, job.restarts)).unzip();
    Attempt {
        started: UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()),
        host: slurm::host(),
        device: device.name(),
        threads: rayon::current_num_threads(),
        program_version: env!("CARGO_PKG_VERSION").to_string(),
        hdf5_version: store::hdf5_version(),
        slurm_job_id,
        slurm_restart_count,
    }
}
