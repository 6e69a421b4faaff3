//! The values of `--precision`.

/// The arithmetic of networks' matrix products. Weights, sums and everything else stay in f32.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Precision {
    /// As in PyTorch: tf32 for convolutions on a GPU that has it, and f32 for all else
    #[default]
    Auto,
    /// Full single precision
    F32,
    /// Tensor cores, on factors with 10 bits of mantissa
    Tf32,
    /// Tensor cores, on factors with 7 bits of mantissa, which convolutions store in 16 bits
    Bf16,
}

impl Precision {
    pub fn needs_tensor_cores(self) -> bool {
        matches!(self, Self::Tf32 | Self::Bf16)
    }

    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).unwrap_or_default().get_name().to_string()
    }

    /// The spacing of the factors of a product, relative to their size.
    pub fn epsilon(self) -> f64 {
        match self {
            Self::F32 | Self::Auto => f32::EPSILON.into(),
            Self::Tf32 => 0.5f64.powi(10),
            Self::Bf16 => 0.5f64.powi(7),
        }
    }
}
