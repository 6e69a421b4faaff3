//! Where a run stands.

use crate::solver::Ending;

#[derive(Clone, Debug, PartialEq)]
pub enum Status {
    Running,
    Ended(Ending),
    Interrupted,
    /// With the error's text.
    Failed(String),
}

impl Status {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Ended(Ending::Converged) => "converged",
            Self::Ended(Ending::Finished) => "finished",
            Self::Interrupted => "interrupted",
            Self::Failed(_) => "failed",
        }
    }

    /// The ending that a status's name stands for, if it stands for one.
    pub(super) fn ending(name: &str) -> Option<Ending> {
        let endings = [Ending::Converged, Ending::Finished];
        endings.into_iter().find(|ending| Self::Ended(*ending).name() == name)
    }
}
