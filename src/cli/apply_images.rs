//! `apply` on a folder of images, or on one.

use super::shared::print;
use crate::base::{Result, bad_input, files};
use crate::data::images::{self, Source};
use crate::device::Device;
use crate::flow::VelocityField;
use crate::report::progress::Progress;
use crate::vision::{Bridge, Domain, Skips, Translator, pixels};
use std::collections::HashSet;
use std::path::{Path, PathBuf};

const BATCH: usize = 128;

/// Whether `--input` names images and not points.
pub fn is_wanted(input: &str) -> bool {
    let path = Path::new(input);
    path.is_dir() || input.ends_with('/') || images::is_image(path)
}

/// `folder` is that of the solve, and `times` are where the images are and where they go.
pub fn execute(
    device: &Device,
    folder: &Path,
    field: &VelocityField,
    [input, output]: [&Path; 2],
    [from, to]: [f64; 2],
) -> Result<()> {
    let (bridge, mut autoencoder) = Bridge::load(device, folder)?;
    let mut translator = Translator { device, autoencoder: &mut autoencoder, field, bridge };
    let domain = Domain::open(&Source::Folder(input.into()), translator.format(from), &Skips::default())?;
    let (paths, shape) = (destinations(&domain, input, output)?, domain.shape());
    let (mut progress, mut written) = (Progress::new("apply", 1), 0);
    for batch in domain.batches(BATCH) {
        let batch = batch?;
        let translated = pixels::from_values(&translator.translate(&batch.pixels, from, to)?);
        for (&index, image) in batch.indices.iter().zip(translated.chunks(shape.len())) {
            paths[index].parent().map_or(Ok(()), files::create_folder)?;
            images::write_png(&paths[index], image, [shape.height, shape.width, shape.channels])?;
        }
        written += batch.indices.len();
        progress.advance(written as f64 / domain.len() as f64);
    }
    drop(progress);
    if written == 0 {
        return Err(bad_input!("{}: no image could be read, for the causes above", input.display()));
    }
    let (output, skipped) = (output.display(), domain.skips.count());
    print(&format!("{output}: {written} images moved from time {from} to {to}, {skipped} skipped\n"))
}

/// A PNG file for each image, under the name that it has below `input`. None is an input.
fn destinations(domain: &Domain, input: &Path, output: &Path) -> Result<Vec<PathBuf>> {
    let is_png = |path: &Path| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("png"));
    let is_one_file = input.is_file() && is_png(output) && !output.is_dir();
    if !is_one_file && (output.is_file() || images::is_image(output) && !output.is_dir()) {
        return Err(bad_input!("--output {}: name a folder, or a .png file for one image", output.display()));
    }
    let names: Vec<PathBuf> = (0..domain.len()).map(|index| domain.set.name(index).into()).collect();
    let mut taken = HashSet::new();
    let destination = |name: &PathBuf| {
        let mut path = output.join(name.with_extension("png"));
        // Both a.jpg and a.png would become a.png, and some file systems do not tell letter cases apart.
        while !taken.insert(path.to_string_lossy().to_lowercase()) {
            path.add_extension("png");
        }
        path
    };
    let paths =
        if is_one_file { vec![output.into()] } else { names.iter().map(destination).collect::<Vec<_>>() };

    let base = if input.is_file() { input.parent().unwrap_or(input) } else { input };
    let inputs: HashSet<PathBuf> =
        names.iter().filter_map(|name| base.join(name).canonicalize().ok()).collect();
    match paths.iter().find(|path| path.canonicalize().is_ok_and(|real| inputs.contains(&real))) {
        None => Ok(paths),
        Some(path) => Err(bad_input!(
            "{} is an input, and would be overwritten; choose another --output",
            path.display()
        )),
    }
}
