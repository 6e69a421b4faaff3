use super::shared::print;
use crate::base::Result;
use crate::script::reference::{Format, Reference};

/// Explains the functions and options that scripts can use
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mfgflow reference kernel\n  mfgflow reference tolerance\n  \
                        mfgflow reference --format definitions > mfgflow.d.rhai")]
pub struct Arguments {
    /// A function, property or option [default: all of them]
    name: Option<String>,
    /// The form to print it in
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    format: Format,
}

pub fn execute(arguments: Arguments) -> Result<()> {
    let reference =
        arguments.name.map_or(Ok(Reference::whole()?), |name| Reference::whole()?.about(&name))?;
    print(&reference.render(arguments.format))
}
