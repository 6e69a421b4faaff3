//! `images`: sets of images, as scripts name them.

use super::api::{Api, bind, functions};
use crate::base::{Result, bad_input};
use crate::data::images::{Format, Source, Split};
use crate::options::read::{self, at_least, between, one_of, some};
use crate::options::schema;
use crate::script::run::session::Session;
use crate::vision::Domain;
use rhai::Dynamic;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    Folder,
    CelebA,
    Hdf5,
    Idx,
}

const LONGEST_SIDE: usize = 4096;

schema! {
    struct Selection(path: &str) {
        /// The side, or the [height, width], to which each image's centre is resized.
        size: [usize; 2] = option(read_size, [64; 2] => "64");
        /// 1 for grey, or 3 for colour.
        channels: usize = option(at_least(1), 3);
        /// The side of the central square that is cut out first.
        crop: Option<usize> = option(some(at_least(1)), None => "the largest that fits");
        /// Of CelebA, the faces that have this attribute, such as "Male".
        attribute: Option<String> = option(some(read::text), None);
        /// With false, the faces that lack `attribute`.
        present: bool = option(read::flag, true, refuse attribute.is_none() => "`present` needs an `attribute`, such as \"Male\"");
        /// Of an IDX set, the images that have this label.
        label: Option<usize> = option(some(between(0, u8::MAX.into())), None);
        /// How the set is stored.
        layout: Layout = option(one_of(&[Layout::Folder, Layout::CelebA, Layout::Hdf5, Layout::Idx]), match () {
            () if attribute.is_some() => Layout::CelebA,
            () if label.is_some() => Layout::Idx,
            () if is_hdf5(path) => Layout::Hdf5,
            () => Layout::Folder,
        } => "\"celeba\" with `attribute`, \"idx\" with `label`, \"hdf5\" for a name with .h5 or .hdf5, else \"folder\"");
        /// The most images to take from each split, evenly spread.
        most: Option<usize> = option(some(at_least(1)), None => "all");
        /// The folder in which JPEG and PNG files are kept once decoded. Runs can share one.
        cache: Option<String> = option(some(read::text), None => "`pixels` in the run's folder");
    }
}

fn is_hdf5(path: &str) -> bool {
    let name = format!("{}:", path.to_lowercase());
    (name.contains(".h5:") || name.contains(".hdf5:")) && !Path::new(path).is_dir()
}

fn source(path: String, Selection { layout, attribute, present, label, .. }: Selection) -> Result<Source> {
    Ok(match (layout, attribute, label) {
        (Layout::Folder, None, None) => Source::Folder(path.into()),
        (Layout::CelebA, name, None) => {
            Source::CelebA { folder: path.into(), attribute: name.zip(Some(present)) }
        }
        (Layout::Hdf5, None, None) => Source::Hdf5(path),
        (Layout::Idx, None, label) => {
            Source::Idx { path: path.into(), label: label.map(|label| label as u8) }
        }
        _ => {
            return Err(bad_input!(
                "`attribute` is for the layout \"celeba\" alone, and `label` for \"idx\" alone"
            ));
        }
    })
}

fn read_size(given: &Dynamic) -> Result<[usize; 2]> {
    let side = between(1, LONGEST_SIDE);
    if !given.is_array() {
        return Ok([side(given)?; 2]);
    }
    read::list(side)(given)?.try_into().map_err(|_| bad_input!("one side is needed, or [height, width]"))
}

fn images(session: &Session, path: &Dynamic, given: &Dynamic) -> Result<Domain> {
    let path = read::text(path)?;
    let selection = Selection::read("images", given, &path)?;
    let Selection { size: [height, width], channels, crop, most, .. } = selection;
    let cache = session.cache(selection.cache.as_deref(), "pixels")?;
    let mut domain =
        Domain::open(&source(path, selection)?, Format { height, width, channels, crop }, &session.skips)?;
    domain.most = most.unwrap_or(domain.most);
    session.note_input(&domain.label, &domain.probe()?)?;
    cache.inspect(|folder| domain.cache_in(folder));
    session.state().plan.cached += domain.cache_bytes();
    let [train, validation, test] = [Split::Train, Split::Validation, Split::Test]
        .map(|split| domain.split(split).map_or(0, |images| images.len()));
    session.state().plan.lines.push(format!(
        "images {}: {train} to train on, {validation} to validate and {test} to test, as {}",
        domain.label,
        domain.shape()
    ));
    Ok(domain)
}

pub fn domain(given: &Dynamic) -> Result<Domain> {
    read::cast(given, "a set made by `images(path)`")
}

/// Puts the count of the images that have been skipped so far into the log and the output.
pub fn report_skips(session: &Session, domain: &Domain) -> Result<()> {
    let count = domain.skips.count();
    if count > 0 {
        tracing::warn!("skipped images so far: {count}");
    }
    session.with_store(|run| run.record("skipped_images", count as f64))
}

pub fn register(api: &mut Api) {
    api.section = "Images";
    api.engine.register_type_with_name::<Domain>("images");
    functions! { api;
        /// A set of images, with its train, validation and test splits. They are read as they are needed.
        "images(path)", "images(path, options)" with Selection
        => (|session, _, path: Dynamic, [given]| Ok(images(session, &path, &given)?));
    }
}
