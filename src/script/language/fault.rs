//! Errors on their way through the interpreter.

use crate::base::Error;
use rhai::{Dynamic, EvalAltResult, Position};

/// What a binding can fail with.
pub enum Fault {
    Ours(Error),
    /// From a closure of the script's that the binding called.
    Script(Box<EvalAltResult>),
    /// A rehearsal has reached a number that only the real run can give.
    NeedsResult,
}

pub type Fallible<T> = Result<T, Fault>;

#[derive(Clone)]
pub struct NeedsResult;

impl Fault {
    /// Says where an error of our own arose. The script's have their line already.
    pub fn within(self, place: &str) -> Self {
        if let Self::Ours(error) = self { error.within(place).into() } else { self }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Ours(error)
    }
}

impl From<Box<EvalAltResult>> for Fault {
    fn from(error: Box<EvalAltResult>) -> Self {
        Self::Script(error)
    }
}

/// Only bad input can be caught by a script's `try`.
pub fn to_rhai<T>(body: impl FnOnce() -> Fallible<T>) -> Result<T, Box<EvalAltResult>> {
    body().map_err(|fault| match fault {
        Fault::Script(error) => error,
        Fault::Ours(error @ Error::Input(_)) => {
            EvalAltResult::ErrorRuntime(Dynamic::from(error), Position::NONE).into()
        }
        Fault::Ours(error) => EvalAltResult::ErrorTerminated(Dynamic::from(error), Position::NONE).into(),
        Fault::NeedsResult => {
            EvalAltResult::ErrorTerminated(Dynamic::from(NeedsResult), Position::NONE).into()
        }
    })
}
