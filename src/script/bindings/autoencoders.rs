//! Loading or training an autoencoder.

use super::api::{Api, bind, functions};
use super::images::{domain, report_skips};
use crate::base::{Result, bad_input, named, words};
use crate::batch::signals;
use crate::device::conformance::AUTOENCODER;
use crate::device::random::Key;
use crate::device::{Device, bytes_allocated};
use crate::options::read;
use crate::report::progress::Progress;
use crate::script::run::plan::Work;
use crate::script::run::recorder::{Recorder, Stage};
use crate::script::run::session::Session;
use crate::solver::{Epoch, Observer};
use crate::store::SolveInfo;
use crate::vision::{
    AUTOENCODER_FILE, Autoencoder, Checkpoint, Course, Design, Domain, Material, Regimen, Shelf,
};
use rhai::Dynamic;
use std::path::Path;
use std::sync::{Arc, Mutex};

/// An autoencoder, as a script holds it.
#[derive(Clone)]
pub struct Coder {
    pub design: Design,
    /// A rehearsal trains none.
    pub networks: Option<Arc<Mutex<Autoencoder>>>,
    /// Shared by the copies of this value alone.
    pub identity: Arc<()>,
}

impl Coder {
    fn new(design: Design, networks: Option<Autoencoder>) -> Self {
        Self { design, networks: networks.map(Mutex::new).map(Arc::new), identity: Arc::default() }
    }
}

/// One set or an array of them, all of one shape.
fn domains(given: &Dynamic) -> Result<Vec<Domain>> {
    let domains = if given.is_array() { read::list(domain)(given)? } else { vec![domain(given)?] };
    let Some(first) = domains.first() else { return Err(bad_input!("at least one set of images is needed")) };
    match domains.iter().find(|other| other.shape() != first.shape()) {
        None => Ok(domains),
        Some(other) => Err(bad_input!(
            "{} is read as {}, and {} as {}; give both the same `size` and `channels`",
            first.label,
            first.shape(),
            other.label,
            other.shape()
        )),
    }
}

fn load(session: &Session, path: &Dynamic, sets: &Dynamic) -> Result<Coder> {
    let path = read::text(path)?;
    let checkpoint = Checkpoint::open(Path::new(&path), Some(domains(sets)?[0].shape()))?;
    let design = checkpoint.design.clone();
    session.require_memory(4.0 * design.footprint(), "the images' `size`")?;
    // A rehearsal reads the values too, to find a file that is cut short.
    let autoencoder = checkpoint.load(&session.device)?;
    session.note_input(&path, &autoencoder.digest()?)?;
    session.state().plan.lines.push(format!("autoencoder {path}: {}", describe(&design)));
    Ok(Coder::new(design, (!session.is_rehearsal()).then_some(autoencoder)))
}

fn describe(design: &Design) -> String {
    format!("from {} to {}, with {} parameters", design.image, design.latent(), design.weight_count())
}

fn train(session: &Arc<Session>, sets: &Dynamic, given: &Dynamic) -> Result<Coder> {
    let domains = domains(sets)?;
    let material = Material::new(&domains)?;
    let regimen = Regimen::read("train_autoencoder", given, &material)?;
    let Regimen { name, design, epochs, images, .. } = regimen.clone();
    let build = |device: &Device| Course::new(device, material.clone(), regimen.clone(), Key::new(0));
    let (training, cache) =
        (bytes_allocated(&session.device, build)?, session.cache(regimen.cache.as_deref(), "autoencoders")?);
    session.plan_checkpoint(training, build)?;
    // The stage, the translation and the cache each keep the weights.
    session.state().plan.cached += 3.0 * 4.0 * design.weight_count() as f64;
    let stage = Stage {
        name: Some(&name),
        info: SolveInfo::plain("autoencoder", serde_json::json!(regimen)),
        epochs,
        description: format!("train {name}: {epochs} epochs of {images} images, {}", describe(&design)),
        work: Work::Flops(epochs as f64 * material.flops(&design), AUTOENCODER),
        memory: (training + 4.0 * design.footprint(), "the autoencoder's `batch` or `widths`"),
    };
    let Some((mut recorder, cache)) = Recorder::begin(session, stage)?.zip(cache) else {
        return Ok(Coder::new(design, None));
    };
    let path = recorder.folder.join(AUTOENCODER_FILE);
    if recorder.finished_plain().is_some() {
        return Ok(Coder::new(design, Some(Checkpoint::open(&path, None)?.load(&session.device)?)));
    }
    let mut progress = Progress::new("read images", 1);
    let digests = material.digests(&mut |done| {
        progress.advance(done);
        signals::check()
    })?;
    drop(progress);
    let shelf = Shelf::new(&cache, &regimen, digests, recorder.key);
    let autoencoder = match (!recorder.has_checkpoint()).then(|| shelf.take(&session.device)).flatten() {
        Some((autoencoder, history)) => {
            tracing::info!("{name}: another run has trained it, as {}", shelf.weights.display());
            let epoch =
                |(number, metrics)| recorder.epoch(Epoch { number, metrics, particles: None, field: None });
            (1..).zip(history).try_for_each(epoch).map(|()| autoencoder)?
        }
        None => {
            let mut course = Course::new(&session.device, material, regimen, recorder.key)?;
            recorder.restore(&mut course)?;
            let autoencoder = course.run(&mut recorder)?;
            shelf.put(&autoencoder, &recorder.history()).map(|()| autoencoder)?
        }
    };
    let mut last = recorder.history().pop().into_iter().flatten();
    let error = last.find(|(name, _)| name == "validation_error").map_or(f64::NAN, |(_, error)| error);
    autoencoder.save(&path)?;
    recorder.end_plain(named([("validation_error", error)]))?;
    tracing::info!("{name}: validation error {}, saved as {}", words::number(error), path.display());
    report_skips(session, &domains[0])?;
    Ok(Coder::new(design, Some(autoencoder)))
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Coder>("autoencoder");
    functions! { api;
        /// A latent-diffusion or diffusers `AutoencoderKL`, or one that a run saved, for a set of images or
        /// an array of sets.
        "load_autoencoder(path, images)"
        => (|session, _, path: Dynamic, sets: Dynamic| Ok(load(session, &path, &sets)?));

        /// Trains an autoencoder on the train split of a set of images, or of an array of sets, and judges it
        /// on the validation split.
        "train_autoencoder(images)", "train_autoencoder(images, options)" with Regimen
        => (|session, _, sets: Dynamic, [given]| Ok(train(session, &sets, &given)?));
    }
}
