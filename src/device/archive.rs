//! Saving and restoring the state of a computation through one description of it.

use super::Buffer;
use crate::base::{Result, failed};

/// Either writes each value under its name, or overwrites it with what was written.
pub trait Archive {
    fn buffer(&mut self, name: &str, buffer: &mut Buffer) -> Result<()>;

    /// Whole items of `size` bytes. On restoring, the list takes the length that was saved.
    fn bytes(&mut self, name: &str, size: usize, bytes: &mut Vec<u8>) -> Result<()>;

    fn numbers(&mut self, name: &str, numbers: &mut Vec<f64>) -> Result<()> {
        let mut bytes = bytemuck::cast_slice(numbers).to_vec();
        self.bytes(name, 8, &mut bytes).map(|()| *numbers = bytemuck::pod_collect_to_vec(&bytes))
    }

    /// Whether it holds what a format before this version stored.
    fn predates(&self, _version: u64) -> bool {
        false
    }

    /// In UTF-8.
    fn text(&mut self, name: &str, text: &mut Vec<u8>) -> Result<()> {
        self.bytes(name, 1, text)
    }
}

impl dyn Archive + '_ {
    pub fn number(&mut self, name: &str, number: &mut f64) -> Result<()> {
        let mut numbers = vec![*number];
        self.numbers(name, &mut numbers)?;
        *number = numbers.first().copied().unwrap_or(f64::NAN);
        Ok(())
    }

    /// A list whose length is known beforehand.
    pub fn exact_numbers(&mut self, name: &str, numbers: &mut Vec<f64>) -> Result<()> {
        let len = numbers.len();
        self.numbers(name, numbers)?;
        if numbers.len() == len {
            Ok(())
        } else {
            Err(failed!("the checkpoint's `{name}` does not fit this game"))
        }
    }

    pub fn flag(&mut self, name: &str, flag: &mut bool) -> Result<()> {
        let mut count = usize::from(*flag);
        self.count(name, &mut count).map(|()| *flag = count != 0)
    }

    pub fn count(&mut self, name: &str, count: &mut usize) -> Result<()> {
        let mut number = *count as f64;
        self.number(name, &mut number)?;
        *count = number as usize;
        Ok(())
    }
}

/// State that a resumed run needs in order to go on with the same bits. Working memory is left out.
pub trait Persist {
    /// Passes all such state through `archive`, under names that begin with `prefix`.
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()>;
}
