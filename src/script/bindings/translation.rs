//! `translate`: held-out images along a solution's flow, their scores and their picture.

use super::api::{Api, bind, functions};
use super::images::report_skips;
use super::latents::Latents;
use super::solution::Solution;
use crate::base::lock;
use crate::base::{Result, bad_input};
use crate::batch::signals;
use crate::data::images::Split;
use crate::options::read::{self, between, one_of, some};
use crate::options::schema;
use crate::report::progress::Progress;
use crate::script::language::fault::Fallible;
use crate::script::run::session::{Session, Work};
use crate::store::Run;
use crate::vision::{Assessment, Bridge, Inception, Translator, Trial, write_sheet};
use rhai::Dynamic;
use std::path::PathBuf;
use std::sync::Arc;

schema! {
    struct Translating() {
        /// The file pt_inception-2015-12-05-6726825d.pth of pytorch-fid.
        inception: Option<PathBuf> = option(some(|path| read::text(path).map(PathBuf::from)), None => "none, and so no FID");
        /// The held-out images: "test", or "validation" while you choose settings.
        split: &'static str = option(one_of(&["test", "validation"]), "test");
        /// Whether decoded images are clamped and rounded to bytes before they are scored. The paper's are not.
        rounded: bool = option(read::flag, true);
        /// The images in `trajectories.png`.
        picture_rows: usize = option(between(1, 64), 12);
        /// The time intervals in `trajectories.png`.
        picture_steps: usize = option(between(1, 64), 7);
    }
}

const PICTURE_FILE: &str = "trajectories.png";

struct Request {
    solution: Solution,
    sides: [Latents; 2],
    trial: Trial,
    options: Translating,
}

impl Request {
    fn read(solution: &Dynamic, sides: [&Dynamic; 2], given: &Dynamic) -> Result<Self> {
        let options = Translating::read("translate", given)?;
        let [source, target] =
            sides.map(|side| read::cast::<Latents>(side, "the result of `autoencoder.encode(images)`"));
        let (source, target) = (source?, target?);
        if !Arc::ptr_eq(&source.coder.identity, &target.coder.identity) {
            return Err(bad_input!(
                "the source and the target come from two autoencoders; encode both with one"
            ));
        }
        let solution: Solution = read::cast(solution, "a solution")?;
        let latent = source.coder.design.latent();
        if solution.dimension() != latent.len() {
            return Err(bad_input!(
                "the solution moves points of {} coordinates, and these latents are {latent}; solve on their `points`",
                solution.dimension()
            ));
        }
        let split = if options.split == "test" { Split::Test } else { Split::Validation };
        let trial = Trial::new(&source.domain, &target.domain, split)?;
        for images in [&trial.source, &trial.target] {
            images.probe()?;
            if images.len() < 2 {
                return Err(bad_input!(
                    "{} has one {split} image, and a score needs two; use more images",
                    images.label
                ));
            }
        }
        Ok(Self { solution, sides: [source, target], trial, options })
    }

    fn plan(&self, session: &Session) {
        let (design, Trial { source, ideal, .. }) = (&self.sides[0].coder.design, &self.trial);
        let (values, flops) =
            if self.options.inception.is_some() { Inception::footprint_and_flops() } else { (0.0, 0.0) };
        let coding = (source.len() + ideal.len()) as f64 * design.flops().iter().sum::<f64>();
        let score =
            if self.options.inception.is_some() { "by FID" } else { "without FID, for want of `inception`" };
        session.plan(
            format!("translate: {} images, scored {score}", source.len()),
            4.0 * (design.footprint() + values + source.len() as f64 * source.shape().len() as f64),
            Work::Flops(coding + self.trial.len() as f64 * flops),
        );
    }

    /// The results of a solve that has a name begin with it.
    fn named(&self, name: &str) -> String {
        self.solution.name.as_ref().map_or(name.to_string(), |stage| format!("{stage}.{name}"))
    }
}

fn translate(session: &Session, solution: &Dynamic, sides: [&Dynamic; 2], given: &Dynamic) -> Fallible<()> {
    let request = Request::read(solution, sides, given)?;
    // A rehearsal loads it too, so that a wrong file is found before any training.
    let inception =
        request.options.inception.as_ref().map(|path| Inception::load(&session.device, path)).transpose()?;
    let Some(networks) = &request.sides[0].coder.networks else {
        request.plan(session);
        return Ok(());
    };
    if inception.is_none() {
        tracing::warn!(
            "no `inception` weight file was given, so there is no FID, only `pixel_frechet_distance`"
        );
    }
    let folder = Run::stage_folder(session.store().folder(), request.solution.name.as_deref());
    let (sides, mut autoencoder) = (request.sides.each_ref(), lock(networks));
    let bridge = Bridge::new(sides.map(|side| side.scale), sides.map(|side| side.domain.format.crop));
    bridge.save(&autoencoder, &folder)?;

    let field = &request.solution.results()?.field;
    let mut translator = Translator { device: &session.device, autoencoder: &mut autoencoder, field, bridge };
    let mut progress = Progress::new("translate", 1);
    let Assessment { source, translated, scores } =
        request.trial.assess(&mut translator, inception, request.options.rounded, &mut |done| {
            progress.advance(done);
            signals::check()
        })?;
    let image = request.trial.source.shape();
    let shape = [source.len() / image.len(), image.height, image.width, image.channels];
    let (rows, steps) = (request.options.picture_rows.min(shape[0]), request.options.picture_steps);
    let shown = &source[..rows * image.len()];
    let frames = translator.trajectories(shown, steps)?;
    write_sheet(&folder.join(PICTURE_FILE), shown, &frames, image)?;
    session.with_store(|run| {
        run.save_images(&request.named("trajectory"), &[&[rows, steps + 1], &shape[1..]].concat(), frames)?;
        run.save_images(&request.named("source"), &shape, source)?;
        run.save_images(&request.named("translated"), &shape, translated)?;
        scores.iter().try_for_each(|(name, score)| run.record(&request.named(name), *score))
    })?;
    Ok(report_skips(session, &request.trial.source)?)
}

pub fn register(api: &mut Api) {
    functions! { api;
        /// Given the two sets of latents between which the solution moves, translates the source's held-out
        /// images and scores them against the target's. Stores `/images/source`, `/images/translated`,
        /// `/images/trajectory`, `trajectories.png` and what `apply` needs.
        "solution.translate(source, target)", "solution.translate(source, target, options)" with Translating
        => (|session, _, solution: Dynamic, source: Dynamic, target: Dynamic, [given]| {
            translate(session, &solution, [&source, &target], &given)
        });
    }
}
