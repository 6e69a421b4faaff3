//! Named options: one declaration gives an option's field, default, range, meaning and stored form.

mod given;
pub mod read;
mod schema;

pub use given::{Given, Spec};
pub(crate) use schema::schema;
