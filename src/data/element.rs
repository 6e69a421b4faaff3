//! The number types of binary files, and tensors of them.

use half::{bf16, f16};
use std::io::{self, Read};

pub struct Tensor {
    pub shape: Vec<usize>,
    pub element: Element,
    /// Reads the values, little-endian and row-major.
    pub bytes: Box<dyn Fn() -> io::Result<Vec<u8>> + Send + Sync>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element {
    /// The integer types carry their size in bytes, at most 8.
    Signed(usize),
    Unsigned(usize),
    F16,
    Bf16,
    F32,
    F64,
    /// C's `long double`, whose layout a file does not record: this machine's is assumed.
    LongDouble,
}

impl Element {
    pub fn size(self) -> usize {
        match self {
            Element::Signed(size) | Element::Unsigned(size) => size,
            Element::F16 | Element::Bf16 => 2,
            Element::F32 => 4,
            Element::F64 => 8,
            Element::LongDouble => 16,
        }
    }

    /// The next `count` values. The caller has checked that there is room for them.
    pub fn read(self, reader: &mut impl Read, count: usize, big_endian: bool) -> io::Result<Vec<f64>> {
        const BLOCK: usize = 1 << 16;
        let (mut values, mut buffer) = (Vec::with_capacity(count), vec![0; BLOCK.min(count) * self.size()]);
        while values.len() < count {
            let bytes = &mut buffer[..BLOCK.min(count - values.len()) * self.size()];
            reader.read_exact(bytes)?;
            if big_endian {
                bytes.chunks_exact_mut(self.size()).for_each(<[u8]>::reverse);
            }
            values.extend(self.decode(bytes));
        }
        Ok(values)
    }

    /// The values of little-endian bytes.
    pub fn decode(self, bytes: &[u8]) -> impl Iterator<Item = f64> {
        bytes.chunks_exact(self.size()).map(move |bytes| {
            let bits = bytes.iter().rev().fold(0u128, |bits, &byte| bits << 8 | u128::from(byte));
            match self {
                Element::Signed(size) => ((bits as i64) << (64 - 8 * size) >> (64 - 8 * size)) as f64,
                Element::Unsigned(_) => bits as u64 as f64,
                Element::F16 => f16::from_bits(bits as u16).to_f64(),
                Element::Bf16 => bf16::from_bits(bits as u16).to_f64(),
                Element::F32 => f64::from(f32::from_bits(bits as u32)),
                Element::F64 => f64::from_bits(bits as u64),
                Element::LongDouble => long_double(bits),
            }
        })
    }
}

fn long_double(bits: u128) -> f64 {
    // x87's 80 bits spell out the leading one, and IEEE's 128 imply it.
    let (top, fraction) = if cfg!(target_arch = "x86_64") {
        ((bits >> 64) as u16, bits as u64)
    } else {
        ((bits >> 112) as u16, (bits >> 49) as u64 | 1 << 63)
    };
    let size = match i32::from(top & 0x7fff) {
        0x7fff => f64::NAN,
        exponent => libm::scalbn(fraction as f64, exponent - 16383 - 63),
    };
    if top & 0x8000 == 0 { size } else { -size }
}
