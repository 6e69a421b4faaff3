//! `encode`: a set of images as points for a game.

use super::api::{Api, bind, functions};
use super::autoencoders::Coder;
use super::images::{domain, report_skips};
use crate::base::lock;
use crate::base::{Array, Result, bad_input, memory, words};
use crate::batch::signals;
use crate::data::images::Split;
use crate::device::conformance::AUTOENCODER;
use crate::game::{Distribution, Samples};
use crate::options::{read, schema};
use crate::report::progress::Progress;
use crate::script::language::table::Table;
use crate::script::run::plan::Work;
use crate::script::run::session::Session;
use crate::vision::{self, Bridge, Domain, Encoded};
use rhai::{Dynamic, INT};
use std::sync::Arc;

/// More would not sharpen the measures of a solve.
const MOST_HELD_OUT: usize = 4096;

schema! {
    struct Encoding() {
        /// The folder that keeps the latents as f16. Runs can share one.
        cache: Option<String> = option(read::some(read::text), None => "`latents` in the run's folder");
        /// Whether a latent is a draw from the image's Gaussian, as in the paper, and not its mean.
        sampled: bool = option(read::flag, false);
        /// What `latents.distribution` keeps from a solve, to judge it by: a "tenth" of the train split, the "validation" split,
        /// or the "test" split, in which case the validation images are trained on too.
        hold_out: &'static str = option(read::one_of(&["tenth", "validation", "test"]), "tenth");
    }
}

#[derive(Clone)]
pub struct Latents {
    pub coder: Coder,
    /// With all its splits.
    pub domain: Domain,
    is_sampled: bool,
    /// What the points have been divided by.
    scale: f64,
    points: Table,
    distribution: Distribution,
}

/// The source's latents and the target's.
pub struct Sides(pub [Latents; 2]);

impl Sides {
    /// For a field that moves points of `dimension`.
    pub fn read(given: [&Dynamic; 2], dimension: usize) -> Result<Self> {
        let [source, target] =
            given.map(|side| read::cast::<Latents>(side, "the result of `autoencoder.encode(images)`"));
        let (source, target) = (source?, target?);
        let latent = source.coder.design.latent();
        if !Arc::ptr_eq(&source.coder.identity, &target.coder.identity) {
            Err(bad_input!("the source and the target come from two autoencoders; encode both with one"))
        } else if source.is_sampled != target.is_sampled {
            Err(bad_input!("one side's latents are `sampled` and the other's are not; encode both alike"))
        } else if dimension != latent.len() {
            Err(bad_input!(
                "the solution moves points of {dimension} coordinates, and these latents are {latent}; solve on their `points`"
            ))
        } else {
            Ok(Self([source, target]))
        }
    }

    pub fn coder(&self) -> &Coder {
        &self.0[0].coder
    }

    pub fn bridge(&self) -> Bridge {
        let sides = self.0.each_ref();
        Bridge::new(
            sides.map(|side| side.scale),
            sides.map(|side| side.domain.format.crop),
            sides[0].is_sampled,
        )
    }
}

fn encode(session: &Session, coder: &Dynamic, images: &Dynamic, given: &Dynamic) -> Result<Latents> {
    let coder: Coder = read::cast(coder, "an autoencoder")?;
    let (domain, design) = (domain(images)?, &coder.design);
    let Encoding { cache, sampled, hold_out } = Encoding::read("encode", given)?;
    let folder = session.cache(cache.as_deref(), "latents")?;
    if domain.shape() != design.image {
        return Err(bad_input!(
            "{} is read as {}, and the autoencoder takes {}; change the images' `size` or `channels`",
            domain.label,
            domain.shape(),
            design.image
        ));
    }
    let (train, held_out) = match hold_out {
        "tenth" => (domain.split(Split::Train)?, None),
        "validation" => (domain.split(Split::Train)?, Some(domain.split(Split::Validation)?)),
        _ => (
            domain.split(Split::Train)?.and(&domain.split(Split::Validation)?),
            Some(domain.split(Split::Test)?),
        ),
    };
    if train.len() < Samples::FEWEST {
        return Err(bad_input!(
            "{} has {} images to train on; a transport needs at least {}, and thousands do better",
            domain.label,
            train.len(),
            Samples::FEWEST
        ));
    }
    let held_out = held_out.map(|images| images.at_most(MOST_HELD_OUT));
    let (scale, points, held_out) = match coder.networks.as_ref().zip(folder) {
        None => {
            let (width, count) =
                (design.latent().len(), train.len() + held_out.as_ref().map_or(0, Domain::len));
            let (bytes, title) = (4.0 * count as f64 * width as f64, format!("encode {}", domain.label));
            memory::require(bytes, format_args!("encoding {}", domain.label))?;
            let plan = &mut session.state().plan;
            plan.cached += bytes / 2.0;
            plan.add_stage(
                format!("{title}: {count} latents, cached in {}", words::bytes(bytes / 2.0)),
                bytes + 4.0 * design.footprint(),
                Work::Flops(count as f64 * design.flops()[0], AUTOENCODER),
            );
            (
                1.0,
                Table::pending(&[train.len(), width]),
                held_out.map(|images| Table::pending(&[images.len(), width])),
            )
        }
        Some((networks, folder)) => {
            let of = |images: &Domain| {
                let mut progress = Progress::new("encode", 1);
                vision::encode(&mut lock(networks), images, sampled, &folder, &mut |done| {
                    progress.advance(done);
                    signals::check()
                })
            };
            let (Encoded { points, scale, cached }, held_out) =
                (of(&train)?, held_out.as_ref().map(of).transpose()?);
            tracing::info!("{}: {} latents, {cached} of them from the cache", domain.label, points.rows());
            report_skips(session, &domain)?;
            let scaled = |mut points: Array| {
                points.values.iter_mut().for_each(|value| *value /= scale as f32);
                Table::from(points)
            };
            (scale, scaled(points), held_out.map(|encoded| scaled(encoded.points)))
        }
    };
    let samples = |points: &Table| Samples::of_latents(&domain.label, points.array.clone());
    let samples =
        held_out.map_or_else(|| samples(&points), |held_out| samples(&points).judged_by(samples(&held_out)));
    Ok(Latents {
        coder,
        domain,
        is_sampled: sampled,
        scale,
        points,
        distribution: Distribution::Samples(samples),
    })
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Latents>("latents");
    functions! { api;
        /// The latents of a set's train split, divided by their standard deviation.
        "autoencoder.encode(images)", "autoencoder.encode(images, options)" with Encoding
        => (|session, _, coder: Dynamic, images: Dynamic, [given]| Ok(encode(session, &coder, &images, &given)?));
    }

    api.document(
        &["latents.points", "latents.distribution", "latents.image"],
        "The latents as a table of points; the same as a distribution, with the points that `hold_out` names to judge by; and the [height, width, channels] of one, which a convolutional network's `image` takes.",
    );
    api.engine.register_get("points", |latents: &mut Latents| latents.points.clone());
    api.engine.register_get("distribution", |latents: &mut Latents| latents.distribution.clone());
    api.engine.register_get("image", |latents: &mut Latents| -> rhai::Array {
        let shape = latents.coder.design.latent();
        [shape.height, shape.width, shape.channels].map(|side| Dynamic::from_int(side as INT)).into()
    });
}
