//! `translate`: held-out images along a solution's flow, their scores and their picture.

use super::api::{Api, bind, functions};
use super::images::report_skips;
use super::latents::Sides;
use super::solution::Solution;
use crate::base::lock;
use crate::base::{Result, bad_input};
use crate::batch::changes::checksum;
use crate::data::images::Split;
use crate::device::conformance::AUTOENCODER;
use crate::options::read::{self, between, one_of, some};
use crate::options::schema;
use crate::script::language::fault::Fallible;
use crate::script::run::errand::Errand;
use crate::script::run::plan::Work;
use crate::script::run::session::Session;
use crate::store::Run;
use crate::vision::{Assessment, Inception, Translator, Trial, write_sheet};
use rhai::Dynamic;
use std::path::PathBuf;

schema! {
    struct Translating() {
        /// The file pt_inception-2015-12-05-6726825d.pth of pytorch-fid.
        inception: Option<PathBuf> = option(some(|path| read::text(path).map(PathBuf::from)), None => "none, and so no FID");
        /// The held-out images: "test", "validation" while you choose settings, or "both".
        split: &'static str = option(one_of(&["test", "validation", "both"]), "test");
        /// Whether decoded images are clamped and rounded to bytes before they are scored. The paper's are not.
        rounded: bool = option(read::flag, true);
        /// The images in `trajectories.png`.
        picture_rows: usize = option(between(1, 64), 12);
        /// The time intervals in `trajectories.png`.
        picture_steps: usize = option(between(1, 64), 7);
    }
}

const NO_INCEPTION: &str = "no `inception` weight file was given, so there will be no FID, only `pixel_frechet_distance`; \
                            give one later with --resume, and only the scoring is done again";
const PICTURE_FILE: &str = "trajectories.png";

struct Request {
    solution: Solution,
    sides: Sides,
    trial: Trial,
    options: Translating,
}

impl Request {
    fn read(solution: &Dynamic, sides: [&Dynamic; 2], given: &Dynamic) -> Result<Self> {
        let options = Translating::read("translate", given)?;
        let solution: Solution = read::cast(solution, "a solution")?;
        let sides = Sides::read(sides, solution.dimension())?;
        let splits: &[Split] = match options.split {
            "test" => &[Split::Test],
            "validation" => &[Split::Validation],
            _ => &[Split::Test, Split::Validation],
        };
        let trial = Trial::new(&sides.0[0].domain, &sides.0[1].domain, splits)?;
        for images in [&trial.source, &trial.target] {
            images.probe()?;
            if images.len() < 2 {
                return Err(bad_input!(
                    "{} has one {} image, and a score needs two; use more images",
                    images.label,
                    options.split
                ));
            }
        }
        Ok(Self { solution, sides, trial, options })
    }

    fn plan(&self, session: &Session) {
        let (design, Trial { source, ideal, .. }) = (&self.sides.coder().design, &self.trial);
        let (values, flops) =
            if self.options.inception.is_some() { Inception::footprint_and_flops() } else { (0.0, 0.0) };
        let coding = (source.len() + ideal.len()) as f64 * design.flops().iter().sum::<f64>();
        let score =
            if self.options.inception.is_some() { "by FID" } else { "without FID, for want of `inception`" };
        let plan = &mut session.state().plan;
        if self.options.inception.is_none() {
            plan.notices.push(NO_INCEPTION.to_string());
        }
        plan.add_stage(
            format!("translate: {} images, scored {score}", source.len()),
            4.0 * (design.footprint() + values + source.len() as f64 * source.shape().len() as f64),
            Work::Flops(coding + self.trial.len() as f64 * flops, AUTOENCODER),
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
    let Some(networks) = &request.sides.coder().networks else {
        request.plan(session);
        return Ok(());
    };
    let folder = Run::stage_folder(session.store().folder(), request.solution.name.as_deref());
    let (bridge, mut autoencoder) = (request.sides.bridge(), lock(networks));
    bridge.save(&autoencoder, &folder)?;

    let field = request.solution.results()?.strategy.field("`translate`")?;
    let mut translator = Translator { device: &session.device, autoencoder: &mut autoencoder, field, bridge };
    let Translating { inception: weights, split, rounded, .. } = &request.options;
    let terms = format!("{weights:?} {split} {rounded} {}", checksum(bytemuck::cast_slice(&field.weights)));
    let (mut errand, mut assessment) = (
        Errand::new(session, "translate", &folder, terms),
        Assessment::new(&request.trial, inception, *rounded),
    );
    errand.restore(&mut assessment)?;
    while assessment.advance(&mut translator)? {
        let done = assessment.progress();
        errand.pause(&mut assessment, done)?;
    }
    let (scores, Assessment { source, translated, .. }) = (assessment.scores()?, assessment);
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
        ["fid", "fid_floor"].into_iter().for_each(|stale| run.forget(&request.named(stale)));
        scores.iter().try_for_each(|(name, score)| run.record(&request.named(name), *score))
    })?;
    errand.end()?;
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
