//! Images in one HDF5 dataset of bytes, as iGAN publishes its handbags and shoes.

use super::format::{Format, check_stored_shape};
use super::split;
use super::store::{Opened, Store};
use crate::base::{Result, bad_input, memory};
use crate::data::location::Location;
use crate::data::{h5, input};
use hdf5::{Dataset, Hyperslab, OpenMode, SliceOrIndex};
use ndarray::IxDyn;
use rayon::prelude::*;
use std::sync::Arc;

const WANTED: &str = "Wanted: HDF5 with uint8 images in a dataset `imgs`, such as handbag_64.hdf5 and \
                      shoes_64.hdf5, published by the iGAN project (Zhu, Krähenbühl, Shechtman and Efros)";

struct Stack {
    dataset: Dataset,
    shape: [usize; 3],
    /// How many images a chunk spans.
    chunk_length: usize,
}

pub fn open(spec: &str) -> Result<Opened> {
    let dataset = find(spec).map_err(|error| error.reword(|cause| format!("{cause}. {WANTED}")))?;
    let (count, shape) = match (dataset.dtype().is_ok_and(|dtype| dtype.is::<u8>()), &dataset.shape()[..]) {
        (true, &[count, height, width]) => (count, [height, width, 1]),
        (true, &[count, height, width, channels]) => (count, [height, width, channels]),
        _ => return Err(bad_input!("{} must be uint8 [images, height, width, channels]", dataset.name())),
    };
    check_stored_shape(shape)?;
    memory::require(count as f64 * 64.0, format_args!("listing {count} images"))?;
    h5::check_written(&dataset)?;
    let stack = Stack { chunk_length: dataset.chunk().map_or(1, |chunk| chunk[0]), dataset, shape };
    // A filter that is not installed shows only on reading.
    stack.span(0, count.min(1))?;
    Ok((Arc::new(stack), split::eighty_ten_ten((0..count).map(|item| item.to_string()))))
}

fn find(spec: &str) -> Result<Dataset> {
    let Location { path, member } = Location::parse(spec);
    if !h5::is_hdf5(path)? {
        return Err(bad_input!("this is not an HDF5 file; if it is an archive, unpack it"));
    }
    let file = h5::open(path, OpenMode::Read).map_err(input::damaged)?;
    let member = member.unwrap_or("imgs");
    file.dataset(member).map_err(|_| {
        let held = input::listing(&file.member_names().unwrap_or_default());
        bad_input!("there is no dataset `{member}` (the file holds {held}); name one as FILE:/dataset")
    })
}

impl Stack {
    fn span(&self, start: usize, end: usize) -> Result<Vec<u8>> {
        let mut slices = vec![SliceOrIndex::from(..); self.dataset.ndim()];
        slices[0] = (start..end).into();
        let images = self.dataset.read_slice::<u8, _, IxDyn>(Hyperslab::from(slices));
        Ok(images.map_err(|cause| h5::unreadable(&self.dataset, cause))?.into_raw_vec_and_offset().0)
    }
}

impl Store for Stack {
    fn name(&self, item: usize) -> String {
        format!("{item:06}")
    }

    fn read(&self, items: &[usize], format: Format) -> Result<Vec<Result<Vec<u8>, String>>> {
        const SPAN_BYTES: usize = 64 << 20;
        let size: usize = self.shape.iter().product();
        // Images that share chunks are read together, so that each chunk is unpacked once.
        let neighbourhood =
            |at: usize| (items[at] / self.chunk_length, items[at] / (SPAN_BYTES / size).max(1));
        let mut order: Vec<usize> = (0..items.len()).collect();
        order.sort_by_key(|&at| items[at]);
        let mut stored = vec![Vec::new(); items.len()];
        for run in order.chunk_by(|&a, &b| neighbourhood(a) == neighbourhood(b)) {
            let first = items[run[0]];
            let span = self.span(first, items[run[run.len() - 1]] + 1)?;
            run.iter().for_each(|&at| stored[at] = span[(items[at] - first) * size..][..size].to_vec());
        }
        Ok(stored.par_iter().map(|pixels| format.apply_raw(pixels, self.shape)).collect())
    }
}
