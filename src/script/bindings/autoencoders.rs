//! Loading or training an autoencoder.

use super::api::{Api, bind, functions};
use super::images::{domain, report_skips};
use crate::base::{Result, bad_input, named, words};
use crate::device::bytes_allocated;
use crate::device::random::Key;
use crate::options::read;
use crate::script::run::recorder::{Recorder, Stage};
use crate::script::run::session::{Session, Work};
use crate::store::SolveInfo;
use crate::vision::{AUTOENCODER_FILE, Autoencoder, Checkpoint, Course, Design, Domain, Material, Regimen};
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
    session.state().plans.push(format!("autoencoder {path}: {}", describe(&design)));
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
    let training = bytes_allocated(&session.device, |device| {
        Course::new(device, material.clone(), regimen.clone(), Key::new(0))
    })?;
    let stage = Stage {
        name: Some(&name),
        info: SolveInfo::plain("autoencoder", serde_json::json!(regimen)),
        epochs,
        description: format!("train {name}: {epochs} epochs of {images} images, {}", describe(&design)),
        work: Work::Flops(epochs as f64 * material.flops(&design)),
        memory: (training + 4.0 * design.footprint(), "the autoencoder's `batch` or `widths`"),
    };
    let Some(mut recorder) = Recorder::begin(session, stage)? else { return Ok(Coder::new(design, None)) };
    let path = recorder.folder.join(AUTOENCODER_FILE);
    if recorder.finished_plain().is_some() {
        return Ok(Coder::new(design, Some(Checkpoint::open(&path, None)?.load(&session.device)?)));
    }
    let mut course = Course::new(&session.device, material, regimen, recorder.key)?;
    recorder.restore(&mut course)?;
    let (autoencoder, error) = course.run(&mut recorder)?;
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
