//! An autoencoder's file: our own safetensors, with the design in the metadata, or another program's.

use super::foreign::{self, Naming};
use super::{Autoencoder, Design};
use crate::base::{Result, bad_input, files};
use crate::data::weights::{Wanted, Weights};
use crate::device::{Device, ImageShape};
use crate::nn::Parameter;
use crate::vision::import;
use safetensors::tensor::{Dtype, TensorView};
use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::path::Path;

const FORMAT_VERSION: u32 = 1;
const VERSION_KEY: &str = "format_version";
const DESIGN_KEY: &str = "autoencoder";
const WANTED: Wanted = Wanted {
    what: "an AutoencoderKL checkpoint of latent diffusion or diffusers, or an autoencoder that a run saved",
    publisher: "its authors (the paper's are at huggingface.co/jayaos/vae_mfg_flow_matching)",
};

/// A file whose names and shapes have been checked, and whose values have not been read.
pub struct Checkpoint {
    pub design: Design,
    file: Weights,
    /// None for our own files.
    naming: Option<Naming>,
}

impl Checkpoint {
    /// `image` is the shape of the images to come. Only our own files state one, and so may go without.
    pub fn open(path: &Path, image: Option<ImageShape>) -> Result<Self> {
        let (file, place) = (Weights::open(path, WANTED)?, path.display());
        let (mut design, naming) = match (stored_design(path).map_err(|error| error.within(&place))?, image) {
            (Some(design), _) => (design, None),
            (None, Some(image)) => {
                let naming = Naming::of(&file);
                (foreign::infer(&file, &naming, path, image)?, Some(naming))
            }
            (None, None) => {
                return Err(bad_input!("{place} does not state the size of its images; give one"));
            }
        };
        let (channels, image) = (design.image.channels, image.unwrap_or(design.image));
        if image.channels != channels {
            return Err(bad_input!(
                "{place}: this autoencoder takes {channels} channels, and the images are {image}; change their channels"
            ));
        }
        design.image = image;
        design.validate().map_err(|error| error.within(&place))?;
        let checkpoint = Self { design, file, naming };
        for parameter in checkpoint.design.parameters() {
            let (name, shape) = checkpoint.stored(&parameter);
            if checkpoint.file.shape(&name)? != shape {
                // Reading refuses the shape, in the words that every weight file gets.
                checkpoint.file.read(&name, &shape)?;
            }
        }
        if let Some(naming) = &checkpoint.naming {
            foreign::refuse_unknown_layers(&checkpoint.file, naming, path, &checkpoint.design)?;
        }
        Ok(checkpoint)
    }

    pub fn load(&self, device: &Device) -> Result<Autoencoder> {
        Autoencoder::new(device, &self.design, &self.weights()?)
    }

    pub(super) fn weights(&self) -> Result<Vec<f32>> {
        let mut weights = Vec::new();
        for parameter in self.design.parameters() {
            let (name, shape) = self.stored(&parameter);
            let values = self.file.read(&name, &shape)?.values;
            let is_ours = self.naming.is_none();
            weights.extend(if is_ours { values } else { import::reorder(values, &parameter.shape) });
        }
        Ok(weights)
    }

    /// A parameter's name and shape in the file.
    fn stored(&self, Parameter { name, shape, .. }: &Parameter) -> (String, Vec<usize>) {
        let Some(naming) = &self.naming else { return (name.clone(), shape.clone()) };
        let mut shape = import::pytorch_shape(shape);
        if naming.is_matrix(name) {
            shape.truncate(2);
        }
        (naming.spell(name), shape)
    }
}

fn metadata(path: &Path) -> Option<HashMap<String, String>> {
    let (mut file, mut length) = (std::fs::File::open(path).ok()?, [0; 8]);
    file.read_exact(&mut length).ok()?;
    let header = BufReader::new(file.take(u64::from_le_bytes(length)));
    serde_json::from_reader::<_, safetensors::tensor::Metadata>(header).ok()?.metadata().clone()
}

/// The design in a file of our own.
fn stored_design(path: &Path) -> Result<Option<Design>> {
    let metadata = metadata(path).unwrap_or_default();
    let Some(design) = metadata.get(DESIGN_KEY) else { return Ok(None) };
    let version = metadata.get(VERSION_KEY).map_or("none", String::as_str);
    if version.parse() != Ok(FORMAT_VERSION) {
        return Err(bad_input!(
            "its format version is {version}, and this program reads version {FORMAT_VERSION}; use a newer mfgflow"
        ));
    }
    serde_json::from_str(design)
        .map_err(|cause| bad_input!("its description is damaged ({cause}); save it again"))
}

pub fn write(path: &Path, design: &Design, weights: &[f32]) -> Result<()> {
    let bytes: Vec<u8> = weights.iter().flat_map(|weight| weight.to_le_bytes()).collect();
    let mut rest = &bytes[..];
    let tensor = |parameter: Parameter| {
        let own;
        (own, rest) = rest.split_at(4 * parameter.len());
        Ok((parameter.name, TensorView::new(Dtype::F32, parameter.shape, own)?))
    };
    let tensors: Result<Vec<_>, _> = design.parameters().into_iter().map(tensor).collect();
    let design = serde_json::to_string(design).map_err(|cause| files::cannot_write(path, cause))?;
    let metadata = [(VERSION_KEY.into(), FORMAT_VERSION.to_string()), (DESIGN_KEY.into(), design)];
    let contents = tensors.and_then(|tensors| safetensors::serialize(tensors, Some(metadata.into())));
    files::replace_with_bytes(path, &contents.map_err(|cause| files::cannot_write(path, cause))?)
}

impl Autoencoder {
    /// Writes a safetensors file that `Checkpoint::open` reads.
    pub fn save(&self, path: &Path) -> Result<()> {
        let mut weights = self.device.to_vec(self.encoder.weights.span())?;
        weights.extend(self.device.to_vec(self.decoder.weights.span())?);
        write(path, &self.design, &weights)
    }
}
