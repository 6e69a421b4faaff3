use super::shared::print;
use crate::base::{Result, bad_input, files};
use crate::script::reference::{Format, Reference};
use include_dir::{Dir, DirEntry, include_dir};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// build.rs lists these too.
static SHIPPED: [(&str, Dir); 3] = [
    ("scripts", include_dir!("$CARGO_MANIFEST_DIR/scripts")),
    ("slurm", include_dir!("$CARGO_MANIFEST_DIR/slurm")),
    ("examples", include_dir!("$CARGO_MANIFEST_DIR/examples")),
];
const DEFINITIONS: &str = "mfgflow.d.rhai";

/// Writes out the shipped scripts, the Slurm files and the Python example
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mfgflow init games && cd games && mfgflow run scripts/congestion.rhai")]
pub struct Arguments {
    /// The folder to write them in, which may exist
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Replaces the files that differ from the shipped ones, which are otherwise kept
    #[arg(long)]
    force: bool,
}

pub fn execute(Arguments { folder, force }: Arguments) -> Result<()> {
    let definitions = Reference::whole()?.render(Format::Definitions);
    let mut shipped = vec![(folder.join(DEFINITIONS), definitions.as_bytes())];
    SHIPPED.iter().for_each(|(name, contents)| collect(&folder.join(name), contents, &mut shipped));
    let mut text = String::new();
    for (path, contents) in shipped {
        let outcome = if fs::read(&path).is_ok_and(|present| present == contents) {
            "is up to date"
        } else if path.symlink_metadata().is_ok() && !force {
            "differs from the shipped one, and is kept; --force replaces it"
        } else {
            write(&path, contents).map_err(|error| bad_input!("{error}"))?;
            "written"
        };
        text += &format!("{} {outcome}\n", path.display());
    }
    print(&text)
}

/// Leaves out what editors and Python drop into a checkout.
fn collect<'a>(root: &Path, folder: &'a Dir, found: &mut Vec<(PathBuf, &'a [u8])>) {
    for entry in folder.entries() {
        let name = entry.path().file_name().unwrap_or_default().to_string_lossy();
        match entry {
            _ if name.starts_with('.') || name.ends_with('~') || name == "__pycache__" => {}
            DirEntry::Dir(inner) => collect(root, inner, found),
            DirEntry::File(file) => found.push((root.join(file.path()), file.contents())),
        }
    }
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    path.parent().map_or(Ok(()), files::create_folder)?;
    files::replace(path, |temporary| {
        let written = fs::write(temporary, contents).and_then(|()| {
            if !contents.starts_with(b"#!") {
                return Ok(());
            }
            // Whoever the umask lets read it may run it.
            let mode = fs::metadata(temporary)?.permissions().mode();
            fs::set_permissions(temporary, fs::Permissions::from_mode(mode | (mode & 0o444) >> 2))
        });
        written.map_err(|error| files::cannot_write(path, error))
    })
}
