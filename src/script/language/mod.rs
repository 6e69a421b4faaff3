//! What we make of Rhai: its text, its values, and the wording of its errors.

mod arguments;
pub mod closure;
pub mod entry;
pub mod explain;
pub mod fault;
pub mod habits;
pub mod sources;
pub mod syntax;
pub mod table;
pub mod trace;
pub mod value;
