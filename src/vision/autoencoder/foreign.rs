//! The `AutoencoderKL` checkpoints of latent diffusion and of diffusers, whose design follows from their shapes.

use super::Design;
use crate::base::{Result, bad_input};
use crate::data::weights::Weights;
use crate::device::ImageShape;
use std::collections::BTreeSet;
use std::path::Path;

/// Parts of a name in latent diffusion, and in diffusers.
const RENAMED: [(&str, &str); 11] = [
    (".down.", ".down_blocks."),
    (".block.", ".resnets."),
    (".attn.", ".attentions."),
    (".downsample.", ".downsamplers.0."),
    (".upsample.", ".upsamplers.0."),
    (".mid.block_1.", ".mid_block.resnets.0."),
    (".mid.block_2.", ".mid_block.resnets.1."),
    (".mid.attn_1.", ".mid_block.attentions.0."),
    (".nin_shortcut.", ".conv_shortcut."),
    (".norm_out.", ".conv_norm_out."),
    (".norm.", ".group_norm."),
];

/// An attention's projections in latent diffusion, in diffusers, and in its early releases.
const PROJECTIONS: [[&str; 3]; 4] = [
    [".q.", ".to_q.", ".query."],
    [".k.", ".to_k.", ".key."],
    [".v.", ".to_v.", ".value."],
    [".proj_out.", ".to_out.0.", ".proj_attn."],
];

/// How a file spells our names, which are latent diffusion's.
pub struct Naming {
    /// A whole diffusion model keeps its autoencoder under a prefix.
    prefix: &'static str,
    /// For diffusers: the number of levels, and the column of `PROJECTIONS`.
    diffusers: Option<(usize, usize)>,
}

impl Naming {
    pub fn of(file: &Weights) -> Self {
        let has = |part: &str| file.names().any(|name| name.contains(part));
        let prefix = if has("first_stage_model.encoder.") { "first_stage_model." } else { "" };
        let levels = (0..).take_while(|level| has(&format!("encoder.down_blocks.{level}."))).count();
        Self { prefix, diffusers: (levels > 0).then(|| (levels, if has(".proj_attn.") { 2 } else { 1 })) }
    }

    pub fn spell(&self, ours: &str) -> String {
        let mut name = ours.to_owned();
        if let Some((levels, column)) = self.diffusers {
            let projections = PROJECTIONS.map(|spellings| (spellings[0], spellings[column]));
            for (from, to) in RENAMED.into_iter().chain(projections) {
                name = name.replace(from, to);
            }
            // diffusers numbers the decoder's levels from the inside.
            for level in 0..levels {
                name = name.replace(&format!(".up.{level}."), &format!(".up_blocks.{}.", levels - 1 - level));
            }
        }
        format!("{}{name}", self.prefix)
    }

    /// diffusers holds an attention's 1 × 1 convolutions as matrices.
    pub fn is_matrix(&self, ours: &str) -> bool {
        self.diffusers.is_some() && PROJECTIONS.iter().any(|spellings| ours.contains(spellings[0]))
    }
}

/// The design that a file's shapes imply, for images of the given height and width.
pub fn infer(file: &Weights, naming: &Naming, path: &Path, image: ImageShape) -> Result<Design> {
    let has = |ours: &str| file.shape(&naming.spell(ours)).is_ok();
    let channels = |layer: &str| {
        let name = naming.spell(&format!("{layer}.weight"));
        match *file.shape(&name)? {
            [outputs, inputs, _, _] => Ok([outputs, inputs]),
            ref other => {
                Err(bad_input!("{}: `{name}` has the shape {other:?}, not a convolution's", path.display()))
            }
        }
    };
    let image = image.with_channels(channels("encoder.conv_in")?[1]);
    let first_layer = |level: usize, block: usize| format!("encoder.down.{level}.block.{block}.conv1");
    let exists = |level, block| has(&format!("{}.weight", first_layer(level, block)));
    let levels = 1 + (1..).take_while(|&level| exists(level, 0)).count();
    let widths = (0..levels).map(|level| Ok(channels(&first_layer(level, 0))?[0]));
    let attends = |level: &usize| has(&format!("encoder.down.{level}.attn.0.q.weight"));
    let (inner, latent_convolutions) = (channels("decoder.conv_in")?[1], has("quant_conv.weight"));
    let latent_channels = if latent_convolutions { channels("post_quant_conv")?[1] } else { inner };
    Ok(Design {
        image,
        widths: widths.collect::<Result<_>>()?,
        latent_channels,
        inner_channels: Some(inner).filter(|&inner| inner != latent_channels),
        blocks: (0..).take_while(|&block| exists(0, block)).count(),
        groups: if naming.diffusers.is_some() { configured_groups(file.path())? } else { None }.unwrap_or(32),
        middle_attention: has("encoder.mid.attn_1.q.weight"),
        attention_levels: (0..levels).filter(attends).collect(),
        latent_convolutions,
    })
}

/// The shapes show neither the groups nor the activation. diffusers writes both beside the weights.
fn configured_groups(path: &Path) -> Result<Option<usize>> {
    let path = path.with_file_name("config.json");
    if !path.exists() {
        return Ok(None);
    }
    let refuse = |cause: String| bad_input!("{}: {cause}", path.display());
    let text = std::fs::read(&path).map_err(|cause| refuse(cause.to_string()))?;
    let config: serde_json::Value = serde_json::from_slice(&text)
        .map_err(|cause| refuse(format!("{cause}; restore the model's own file")))?;
    match config["act_fn"].as_str() {
        None | Some("silu" | "swish") => Ok(config["norm_num_groups"].as_u64().map(|groups| groups as usize)),
        Some(other) => Err(refuse(format!("the activation is `{other}`; use an autoencoder with `silu`"))),
    }
}

/// Refuses a file with a layer that the design has no place for, since its results would be wrong.
pub fn refuse_unknown_layers(file: &Weights, naming: &Naming, path: &Path, design: &Design) -> Result<()> {
    let known: BTreeSet<String> =
        design.parameters().iter().map(|parameter| naming.spell(&parameter.name)).collect();
    let parts = ["encoder.", "decoder.", "quant", "post_quant_conv."].map(|part| naming.spell(part));
    match file.names().find(|&name| parts.iter().any(|part| name.starts_with(part)) && !known.contains(name))
    {
        Some(name) => Err(bad_input!(
            "{}: `{name}` has no place in an AutoencoderKL; these may be another network's weights",
            path.display()
        )),
        None => Ok(()),
    }
}
