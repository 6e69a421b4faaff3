//! Weights as diffusers and transformers lay them out: under a usual name, perhaps with a variant, perhaps in shards.

use crate::base::{Result, bad_input};
use crate::data::element::Tensor;
use crate::data::input::{self, damaged};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const STEMS: [&str; 3] = ["diffusion_pytorch_model", "model", "pytorch_model"];
/// The more precise come first.
const VARIANTS: [&str; 4] = ["", ".fp32", ".fp16", ".bf16"];

/// The weights of a model's folder. Of a whole pipeline's folder, they are its autoencoder's.
pub fn weights_in(folder: &Path) -> Option<PathBuf> {
    let names = |variant: &str, stem: &str, ending: &str| {
        [
            format!("{stem}{variant}.{ending}"),
            format!("{stem}.{ending}.index{variant}.json"),
            format!("{stem}.{ending}{variant}.index.json"),
        ]
    };
    let of_variant = |variant| {
        STEMS
            .into_iter()
            .flat_map(move |stem| ["safetensors", "bin"].map(|ending| names(variant, stem, ending)))
    };
    let within = |folder: PathBuf| {
        VARIANTS
            .into_iter()
            .flat_map(of_variant)
            .flatten()
            .map(|name| folder.join(name))
            .find(|path| path.is_file())
    };
    within(folder.join("vae")).or_else(|| within(folder.to_path_buf()))
}

pub fn is_index(path: &Path) -> bool {
    input::ending(path) == "json"
}

type Tensors = BTreeMap<String, Tensor>;

/// The tensors of all the files that an index names.
pub fn list_shards(index: &Path, list: impl Fn(&Path) -> Result<Tensors>) -> Result<Tensors> {
    let contents: serde_json::Value = serde_json::from_str(&input::text(index)?).map_err(damaged)?;
    let Some(places) = contents["weight_map"].as_object() else {
        return Err(bad_input!(
            "this is no index of weights, since it has no `weight_map`; name the model's folder"
        ));
    };
    let mut tensors = Tensors::new();
    for shard in places.values().filter_map(|shard| shard.as_str()).collect::<BTreeSet<_>>() {
        tensors.extend(
            list(&index.with_file_name(shard)).map_err(|error| error.within(format!("its shard {shard}")))?,
        );
    }
    Ok(tensors)
}
