//! How far a density's axes turn toward those that the population now shows.
//!
//! The density's own force lies along its axes, and opposes the costs that bend the population. So an axis that leans one
//! way makes the bend lean the other way, the more so the stronger the coupling. Axes that turned all the way would swing
//! ever wider. They turn by a share of the way, which Aitken's rule finds from successive turns.

use crate::base::Result;
use crate::base::linalg::{Mat, Spectrum, dot};
use crate::device::{Archive, Persist};

const FIRST_SHARE: f64 = 0.2;
const SHARES: [f64; 2] = [0.02, 1.0];
/// Spans whose projectors differ by this much, in the sum of squares, are 45° apart. Such axes are others, not turned ones.
const ANOTHER: f64 = 1.0;

pub struct Turning {
    share: f64,
    /// The last difference of the projectors, if the axes have turned before.
    asked: Vec<f64>,
}

impl Turning {
    pub fn new() -> Self {
        Self { share: FIRST_SHARE, asked: Vec::new() }
    }

    /// The axes are columns, in whitened coordinates. Those that were `found`, and the result's, are orthonormal.
    pub fn turn(&mut self, last: &Mat<f64>, found: Mat<f64>) -> Result<Mat<f64>> {
        let (width, count) = found.shape();
        let before = std::mem::replace(self, Self::new());
        if count == 0 || last.ncols() != count {
            return Ok(found);
        }
        let from = last * Spectrum::of(&(last.transpose() * last))?.map(f64::recip) * last.transpose();
        let way = &found * found.transpose() - &from;
        if way.squared_norm_l2() > ANOTHER {
            return Ok(found);
        }
        self.asked = way.col_iter().flat_map(|column| column.iter().copied()).collect();
        let change = Vec::from_iter(before.asked.iter().zip(&self.asked).map(|(then, now)| then - now));
        let factor = dot(&before.asked, &change) / dot(&change, &change);
        if factor.is_finite() {
            // A turn that goes on the same way has met no resistance.
            let factor = if factor > 0.0 { factor.min(2.0) } else { 2.0 };
            self.share = (before.share * factor).clamp(SHARES[0], SHARES[1]);
        }
        tracing::debug!("the density's axes turn by {:.2} of {:.4}", self.share, way.norm_l2());
        Ok(Spectrum::of(&(from + way * self.share))?.vectors.subcols(width - count, count).to_owned())
    }
}

impl Persist for Turning {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        archive.number(&format!("{prefix}.share"), &mut self.share)?;
        archive.numbers(&format!("{prefix}.asked"), &mut self.asked)
    }
}
