//! The options of anything that stores trajectories and a velocity field.

use crate::base::Result;
use crate::device::{Device, Stack, bytes_allocated};
use crate::options::read::{anything, at_least, one_of, some, text};
use crate::options::schema;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stored {
    F32,
    F16,
}

schema! {
    #[derive(Clone, Debug)]
    pub struct Storage() {
        /// Stores the solve under `/stages/NAME`. All solves of a script but one need a name.
        name: Option<String> = option(some(text), None);
        /// How many trajectories are stored.
        keep: Option<usize> = option(some(at_least(1)), None => "all at the end, and about 1 MB an epoch");
        /// The epochs between two stored snapshots; 0 for none.
        save_every: usize = option(at_least(0), 1);
        /// How trajectories are stored: "f32" or "f16".
        save_as: Stored = option(one_of(&[Stored::F32, Stored::F16]), Stored::F32);
        /// `[source, target]`, as `autoencoder.encode` gave them. Each epoch then translates some validation images, draws
        /// them in `previews/`, and records their `preview_distance`.
        preview: Option<rhai::Dynamic> = option(some(anything), None => "none");
    }
}

impl Storage {
    /// How many trajectories, of this many values each, an epoch stores.
    pub fn of_epoch(&self, number: usize, values: usize) -> Option<usize> {
        const BUDGET: usize = 1 << 18;
        (self.save_every > 0 && number.is_multiple_of(self.save_every))
            .then(|| self.keep.unwrap_or((BUDGET / values).max(16)))
    }

    /// The bytes that `build` allocates for trajectories of this shape, and those of the two results.
    pub fn memory<T>(
        &self,
        device: &Device,
        grid: Stack,
        build: impl FnOnce(&Device) -> Result<T>,
    ) -> Result<f64> {
        let bytes = |rows: usize| 4.0 * rows as f64 * grid.slices as f64 * grid.width as f64;
        // Past any machine's memory, the sizes of the other arrays could overflow.
        let allocated =
            if bytes(grid.rows) > 1e14 { bytes(grid.rows) } else { bytes_allocated(device, build)? };
        Ok(allocated + 2.0 * bytes(self.of_result(grid.rows)))
    }

    /// How many trajectories the end stores.
    pub fn of_result(&self, particles: usize) -> usize {
        self.keep.unwrap_or(particles).min(particles)
    }
}
