//! Named options: one declaration gives an option's field, default, range, meaning and stored form.

mod edition;
mod given;
pub mod read;
mod schema;

pub use edition::Edition;
pub use given::{Given, Spec};
pub(crate) use schema::schema;
