//! Newton's step for the Hessian of a terminal cost, toward the covariance that the players' ends should have.

use crate::base::Result;
use crate::base::square::Square;

/// Ends are far too wide past this many times their due width, and count as no wider than the second.
const FAR: f64 = 1.5;
const FARTHEST: f64 = 4.0;

pub struct Bend {
    pub have: Square,
    pub want: Square,
    /// As in a `Response`.
    pub reach: Square,
    pub direct_reach: Square,
}

impl Bend {
    /// A drift that parts the players into camps has a long reach, since a push changes a few players' camps. But that does not
    /// draw the camps in. So what is far too wide is not trusted to answer by more than the direct reach. That errs toward a
    /// cost that is too convex, which is safe.
    pub fn step(&self) -> Result<Square> {
        let (reach, most) = (self.reach.eigenvalues()?, self.direct_reach.eigenvalues()?.largest());
        let least = 1e-6 * reach.largest();
        if reach.largest() <= most {
            return self.under(&reach.power(-0.5, 1e-6), |factor| factor.min(FARTHEST) - 1.0);
        }
        let near = self.under(&reach.power(-0.5, 1e-6), |factor| factor.min(FAR) - 1.0)?;
        let root = reach.map(|reach| reach.min(most).max(least).powf(-0.5));
        Ok(near + self.under(&root, |factor| factor.clamp(FAR, FARTHEST) - FAR)?)
    }

    /// Where the reach is the identity, the inverse of the Gaussian map from the ends to their law is the factor for the
    /// curvature. `root` leads there.
    fn under(&self, root: &Square, change: impl Fn(f64) -> f64) -> Result<Square> {
        let (have, want) = (root * &self.have * root, (root * &self.want * root).eigenvalues()?);
        let floor = 1e-4 * have.trace() / have.width() as f64;
        let [half, inverse_half] = [0.5, -0.5].map(|power| want.map(|value| value.max(floor).powf(power)));
        let middle = (&half * have * &half).eigenvalues()?.power(0.5, 0.0);
        let factor = (&inverse_half * middle * &inverse_half).eigenvalues()?;
        Ok(root * factor.map(change) * root)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::square::Pattern;

    #[test]
    fn only_a_great_width_under_a_long_reach_gets_more_than_newtons_step() -> Result<()> {
        for pattern in [Pattern::Full, Pattern::Diagonal] {
            let of = |items: [f64; 4]| pattern.diagonal(4, |i| items[i]);
            let (have, want) = (of([9.0, 9.0, 1.44, 0.25]), of([1.0; 4]));
            let step = Bend { have, want, reach: of([1.0, 100.0, 100.0, 100.0]), direct_reach: of([2.0; 4]) }
                .step()?;
            // A curvature h divides the ends by 1 + reach · h.
            assert!((step - of([2.0, 0.5 / 100.0 + 1.5 / 2.0, 0.2 / 100.0, -0.5 / 100.0])).norm() < 1e-9);
        }
        Ok(())
    }
}
