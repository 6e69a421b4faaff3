//! A run keeps the defaults of the release that began it, whichever release goes on with it.

/// The format version in which a run began.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Edition(pub u64);

impl Edition {
    /// For work that no stored state depends on.
    pub const LATEST: Self = Self(u64::MAX);

    /// The default that was in force before `version` changed it, or the one since.
    pub fn default<T>(self, version: u64, before: T, since: T) -> T {
        if self.0 < version { before } else { since }
    }
}
