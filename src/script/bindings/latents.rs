//! `encode`: a set of images as points for a game.

use super::api::{Api, bind, functions};
use super::autoencoders::Coder;
use super::images::{domain, report_skips};
use crate::base::lock;
use crate::base::{Result, bad_input, memory, words};
use crate::batch::signals;
use crate::data::images::Split;
use crate::game::Samples;
use crate::options::{read, schema};
use crate::report::progress::Progress;
use crate::script::language::table::Table;
use crate::script::run::session::{Session, Work};
use crate::vision::{self, Domain};
use rhai::{Dynamic, INT};
use std::path::PathBuf;

schema! {
    struct Encoding() {
        /// The folder that keeps the latents as f16. Runs can share one.
        cache: Option<String> = option(read::some(read::text), None => "`latents` in the run's folder");
    }
}

#[derive(Clone)]
pub struct Latents {
    pub coder: Coder,
    /// With all its splits.
    pub domain: Domain,
    /// What the points have been divided by.
    pub scale: f64,
    points: Table,
}

fn encode(session: &Session, coder: &Dynamic, images: &Dynamic, given: &Dynamic) -> Result<Latents> {
    let coder: Coder = read::cast(coder, "an autoencoder")?;
    let (domain, design) = (domain(images)?, &coder.design);
    let cache = Encoding::read("encode", given)?.cache.map(PathBuf::from);
    if let Some(file) = cache.iter().flat_map(|cache| cache.ancestors()).find(|path| path.is_file()) {
        return Err(bad_input!("`cache` must be a folder, and {} is a file", file.display()));
    }
    if domain.shape() != design.image {
        return Err(bad_input!(
            "{} is read as {}, and the autoencoder takes {}; change the images' `size` or `channels`",
            domain.label,
            domain.shape(),
            design.image
        ));
    }
    let train = domain.split(Split::Train)?;
    if train.len() < Samples::FEWEST {
        return Err(bad_input!(
            "{} has {} images to train on; a transport needs at least {}, and thousands do better",
            domain.label,
            train.len(),
            Samples::FEWEST
        ));
    }
    let Some(networks) = &coder.networks else {
        let (shape, title) = ([train.len(), design.latent().len()], format!("encode {}", domain.label));
        let bytes = 4.0 * shape[0] as f64 * shape[1] as f64;
        memory::require(bytes, format_args!("encoding {}", domain.label))?;
        let plan = format!("{title}: {} latents, cached in {}", shape[0], words::bytes(bytes / 2.0));
        session.plan(
            plan,
            bytes + 4.0 * design.footprint(),
            Work::Flops(shape[0] as f64 * design.flops()[0]),
        );
        return Ok(Latents { points: Table::pending(&shape), coder, domain, scale: 1.0 });
    };

    let folder = cache.unwrap_or_else(|| session.store().folder().join("latents"));
    let mut progress = Progress::new("encode", 1);
    let encoded = vision::encode(&mut lock(networks), &train, &folder, &mut |done| {
        progress.advance(done);
        signals::check()
    })?;
    tracing::info!(
        "{}: {} latents, {} of them from the cache",
        domain.label,
        encoded.points.rows(),
        encoded.cached
    );
    report_skips(session, &domain)?;
    Ok(Latents { coder, domain, scale: encoded.scale, points: encoded.points.into() })
}

pub fn register(api: &mut Api) {
    api.engine.register_type_with_name::<Latents>("latents");
    functions! { api;
        /// The latents of a set's train split, divided by their standard deviation.
        "autoencoder.encode(images)", "autoencoder.encode(images, options)" with Encoding
        => (|session, _, coder: Dynamic, images: Dynamic, [given]| Ok(encode(session, &coder, &images, &given)?));
    }

    api.document(
        &["latents.points", "latents.image"],
        "The latents as a table of points, and the [height, width, channels] of one, which a convolutional network's `image` takes.",
    );
    api.engine.register_get("points", |latents: &mut Latents| latents.points.clone());
    api.engine.register_get("image", |latents: &mut Latents| -> rhai::Array {
        let shape = latents.coder.design.latent();
        [shape.height, shape.width, shape.channels].map(|side| Dynamic::from_int(side as INT)).into()
    });
}
