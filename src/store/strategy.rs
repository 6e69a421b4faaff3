//! The file in a stage's folder that holds what its solve has learned.

use super::{model, policy};
use crate::base::{Result, files};
use crate::feedback::Strategy;
use crate::flow::VelocityField;
use std::path::Path;

pub const FIELD_FILE: &str = "velocity.safetensors";
pub const POLICY_FILE: &str = "policy.safetensors";
const DRAFT_FILE: &str = "draft.safetensors";

pub fn exists(folder: &Path) -> bool {
    [FIELD_FILE, POLICY_FILE].iter().any(|name| folder.join(name).exists())
}

pub fn save(folder: &Path, strategy: &Strategy) -> Result<()> {
    let stale = match strategy {
        Strategy::Field(field) => {
            model::save(&folder.join(FIELD_FILE), field).map(|()| folder.join(POLICY_FILE))?
        }
        Strategy::Feedback(feedback) => {
            policy::save(&folder.join(POLICY_FILE), feedback).map(|()| folder.join(FIELD_FILE))?
        }
    };
    [stale, folder.join(DRAFT_FILE)]
        .iter()
        .filter(|path| path.exists())
        .try_for_each(|path| files::remove(path))
}

/// The latest field of a solve that has not ended.
pub fn save_draft(folder: &Path, field: &VelocityField) -> Result<()> {
    model::save(&folder.join(DRAFT_FILE), field)
}

pub fn has_draft(folder: &Path) -> bool {
    folder.join(DRAFT_FILE).exists()
}

pub fn load_draft(folder: &Path) -> Result<Strategy> {
    Ok(model::load(&folder.join(DRAFT_FILE))?.into())
}

pub fn load(folder: &Path) -> Result<Strategy> {
    match folder.join(POLICY_FILE) {
        path if path.exists() => Ok(Strategy::Feedback(Box::new(policy::load(&path)?))),
        _ => Ok(model::load(&folder.join(FIELD_FILE))?.into()),
    }
}
