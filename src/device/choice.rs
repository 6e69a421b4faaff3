//! The device that a command is asked to use.

use super::cuda::{self, Precision};
use super::{Device, cpu};
use crate::base::{Result, bad_input};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Cpu,
    Cuda(usize),
    Auto,
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("cuda:").map(str::parse)) {
            ("cpu", _) => Ok(Self::Cpu),
            ("auto", _) => Ok(Self::Auto),
            ("cuda", _) => Ok(Self::Cuda(0)),
            (_, Some(Ok(ordinal))) => Ok(Self::Cuda(ordinal)),
            _ => Err("use cpu, cuda, cuda:INDEX or auto".to_string()),
        }
    }
}

impl Choice {
    pub fn open(self, precision: Precision) -> Result<Device> {
        match self {
            Self::Cpu if precision.needs_tensor_cores() => Err(bad_input!(
                "--precision {} is for a GPU's tensor cores; add --device cuda, or leave it out",
                precision.name()
            )),
            Self::Cpu => Ok(cpu::open()),
            Self::Cuda(ordinal) => cuda::open(ordinal, precision),
            Self::Auto => Ok(automatic(precision)),
        }
    }
}

fn automatic(precision: Precision) -> Device {
    match cuda::device_count().map(|_| cuda::open(0, precision)) {
        Ok(Ok(gpu)) => {
            tracing::info!("--device auto chose {}, the first visible GPU", gpu.name());
            return gpu;
        }
        // A GPU that sits idle is probably being paid for.
        Ok(Err(why)) => {
            tracing::warn!("--device auto chose the CPU, in f32, since the GPU is unusable: {why}")
        }
        Err(why) => tracing::info!("--device auto chose the CPU, in f32: {why}"),
    }
    cpu::open()
}

#[derive(Clone, Debug, clap::Args)]
pub struct DeviceChoice {
    /// Where to compute: cpu, cuda, cuda:INDEX or auto
    #[arg(long, value_name = "DEVICE", default_value = "cpu")]
    device: Choice,
    /// The arithmetic of networks' matrix products on a GPU
    #[arg(long, value_enum, default_value_t)]
    precision: Precision,
}

impl DeviceChoice {
    pub fn open(&self) -> Result<Device> {
        // A bad setting is refused before any work.
        cpu::how_formulas_run()?;
        self.device.open(self.precision)
    }
}
