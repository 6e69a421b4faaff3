//! What a checkpoint holds of a solve.

use super::{Counts, FeedbackSolver};
use crate::base::{Result, failed};
use crate::device::{Archive, Persist};

impl Persist for FeedbackSolver {
    fn persist(&mut self, archive: &mut dyn Archive, prefix: &str) -> Result<()> {
        let mut times = self.improver.walk.times.clone();
        archive.numbers(&format!("{prefix}.times"), &mut times)?;
        if times != self.improver.walk.times {
            if !matches!(times[..], [0.0, .., 1.0]) || !times.is_sorted_by(|a, b| a < b) {
                return Err(failed!("the checkpoint's time grid does not fit this game"));
            }
            self.regrid(&times)?;
        }
        let Counts { rounds, epochs, settled, relocations, next_search } = &mut self.counts;
        let counters = [
            ("rounds", rounds),
            ("epochs", epochs),
            ("settled", settled),
            ("relocations", relocations),
            ("next_search", next_search),
            ("level", &mut self.grid.level),
            ("floor", &mut self.grid.floor),
            ("drifts", &mut self.drifts),
        ];
        for (name, counter) in counters {
            archive.count(&format!("{prefix}.{name}"), counter)?;
        }
        archive.flag(&format!("{prefix}.is_fresh"), &mut self.is_fresh)?;
        archive.flag(&format!("{prefix}.is_over"), &mut self.is_over)?;
        archive.number(&format!("{prefix}.residual"), &mut self.residual)?;
        archive.number(&format!("{prefix}.squares"), &mut self.squares)?;
        archive.numbers(&format!("{prefix}.drift"), &mut self.drift)?;
        self.ramp.persist(archive, prefix)?;
        self.improver.persist(archive, &format!("{prefix}.policy"))?;
        self.world.persist(archive, &format!("{prefix}.costs"))
    }
}
