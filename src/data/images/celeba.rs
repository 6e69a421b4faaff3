//! CelebA, as its authors, torchvision and Kaggle lay it out. The images may still be in their zip archive.

use super::folder::{self, Files};
use super::split::Split;
use super::store::{Opened, Store};
use super::zipped::Zipped;
use crate::base::{Error, Result, bad_input, words};
use crate::data::input;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const IMAGES: &str = "img_align_celeba";
const FIRST_ATTRIBUTE: &str = "5_o_Clock_Shadow";

/// A file's name, and its split.
type Face = (String, Split);

pub fn open(root: &Path, attribute: Option<&(String, bool)>) -> Result<Opened> {
    let named_zip = Some(root).filter(|path| path.is_file() && input::ending(path) == "zip");
    let beside = named_zip.and_then(Path::parent).map(|parent| Path::new(".").join(parent));
    let root = beside.as_deref().unwrap_or(root);
    if !root.is_dir() {
        return Err(missing(format!("no such folder{}", input::search_report(root))));
    }
    let (folder, partition, attributes) = locate(root, named_zip, attribute.is_some())?;
    let in_table =
        |path: &Path, error: Error| error.within(path.strip_prefix(root).unwrap_or(path).display());
    let mut faces = read_partition(&partition).map_err(|error| in_table(&partition, error))?;
    if let Some((path, (name, wanted))) = attributes.zip(attribute) {
        faces = select(faces, &path, name, *wanted).map_err(|error| in_table(&path, error))?;
    }

    // The tables say .jpg even of the edition in PNG.
    let zipped = folder
        .is_file()
        .then(|| Zipped::open(&folder).map_err(|error| in_table(&folder, error)))
        .transpose()?;
    let present = match &zipped {
        Some(zipped) => zipped.names.clone(),
        None => folder::list(&folder).map_err(|error| error.within(IMAGES))?.names,
    };
    let by_stem: HashMap<Option<&OsStr>, &PathBuf> = present.iter().map(|n| (n.file_stem(), n)).collect();
    let file_of = |name: &String| by_stem.get(&Path::new(name).file_stem()).copied();
    let absent: Vec<&String> =
        faces.iter().map(|face| &face.0).filter(|name| file_of(name).is_none()).collect();
    if !absent.is_empty() {
        return Err(bad_input!(
            "{} lacks {} of the {} images wanted ({}); fetch or unpack {IMAGES}.zip again",
            folder.display(),
            absent.len(),
            faces.len(),
            input::listing(&absent)
        ));
    }
    let names = faces.iter().filter_map(|face| file_of(&face.0).cloned()).collect();
    let store: Arc<dyn Store> = match zipped {
        Some(mut zipped) => {
            zipped.names = names;
            Arc::new(zipped)
        }
        None => Arc::new(Files { folder, names }),
    };
    Ok((store, faces.into_iter().map(|face| face.1).collect()))
}

/// The image folder or archive, the partition and, if wanted, the attributes. All that are missing are named at once.
fn locate(
    root: &Path,
    named_zip: Option<&Path>,
    with_attributes: bool,
) -> Result<(PathBuf, PathBuf, Option<PathBuf>)> {
    // torchvision puts everything in a folder `celeba` of its own.
    let find = |section: &str, names: [&str; 2]| {
        let folders = ["", "celeba", "CelebA"].map(|base| [root.join(base), root.join(base).join(section)]);
        let mut paths = folders.iter().flatten().flat_map(|folder| names.map(|name| folder.join(name)));
        paths.find(|path| path.exists()).ok_or_else(|| format!("{} (here or in {section}/)", names[0]))
    };
    let zipped = || find("Img", ["img_align_celeba.zip", "img_align_celeba_png.zip"]);
    let found = || find("Img", [IMAGES, "img_align_celeba_png"]).or_else(|absent| zipped().or(Err(absent)));
    let images = named_zip.map_or_else(found, |zip| Ok(zip.to_path_buf()));
    let partition = find("Eval", ["list_eval_partition.txt", "list_eval_partition.csv"]);
    let attributes = with_attributes.then(|| find("Anno", ["list_attr_celeba.txt", "list_attr_celeba.csv"]));
    match (images, partition, attributes.transpose()) {
        (Ok(images), Ok(partition), Ok(attributes)) => {
            let nested = images.join(IMAGES);
            Ok((if nested.is_dir() { nested } else { images }, partition, attributes))
        }
        (images, partition, attributes) => {
            let absent: Vec<String> =
                [images.err(), partition.err(), attributes.err()].into_iter().flatten().collect();
            Err(missing(format!("the folder lacks {}", absent.join(" and "))))
        }
    }
}

fn missing(cause: String) -> Error {
    bad_input!(
        "{cause}. Wanted: CelebA's {IMAGES}.zip, unpacked or not, with list_attr_celeba.txt and \
         list_eval_partition.txt, published by the Multimedia Laboratory of the Chinese University of Hong \
         Kong; Kaggle's copy, with the tables as CSV, also serves"
    )
}

fn faulty(cause: String) -> Error {
    bad_input!("{cause}; copy the table again")
}

/// The numbers and cells of the lines, but for blank ones and Excel's `sep=`.
fn rows(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let lines = text.split(if text.contains('\n') { '\n' } else { '\r' });
    let separates = |c: char| c.is_whitespace() || [',', ';', '"'].contains(&c);
    let cells = lines.map(move |line| Vec::from_iter(line.split(separates).filter(|cell| !cell.is_empty())));
    (1..).zip(cells).filter(|(_, cells)| !matches!(cells[..], [] | ["sep="]))
}

fn read_partition(path: &Path) -> Result<Vec<Face>> {
    let text = input::text(path)?;
    let (mut faces, mut seen) = (Vec::new(), HashSet::new());
    for (line, cells) in rows(&text) {
        let split = match cells[..] {
            [_, "0"] => Split::Train,
            [_, "1"] => Split::Validation,
            [_, "2"] => Split::Test,
            [heading, _] if faces.is_empty() && !heading.contains('.') => continue,
            _ => return Err(faulty(format!("line {line} is not a file's name and 0, 1 or 2"))),
        };
        if !seen.insert(Path::new(cells[0]).file_stem()) {
            return Err(faulty(format!("line {line} lists {} a second time", cells[0])));
        }
        faces.push((cells[0].to_string(), split));
    }
    Ok(faces)
}

/// The faces that have the attribute `name`, or that lack it.
fn select(faces: Vec<Face>, path: &Path, name: &str, wanted: bool) -> Result<Vec<Face>> {
    let text = input::text(path)?;
    // The official table starts with its number of rows.
    let mut rows = rows(&text).skip_while(|(_, cells)| cells.len() == 1 && cells[0].parse::<u64>().is_ok());
    let headings = rows.next().map(|(_, cells)| cells).unwrap_or_default();
    let mut rows = rows.peekable();
    // Kaggle's table has a heading over the files' names. A stray word must not pass for one, and shift the rest.
    let has_file_heading =
        rows.peek().is_some_and(|(_, cells)| cells.len() == headings.len() && headings[0] != FIRST_ATTRIBUTE);
    let names = &headings[usize::from(has_file_heading)..];
    let Some(column) = names.iter().position(|known| known.eq_ignore_ascii_case(name)) else {
        let remedy = words::suggest(name, names.iter().copied());
        return Err(bad_input!("there is no attribute `{name}`; {remedy}"));
    };
    let mut has_it = HashMap::new();
    for (line, cells) in rows {
        if cells.len() != names.len() + 1 || !["1", "+1", "-1"].contains(&cells[column + 1]) {
            let count = names.len();
            return Err(faulty(format!("line {line} is not a file's name and {count} values of 1 or -1")));
        } else if has_it.insert(cells[0], cells[column + 1] != "-1").is_some() {
            return Err(faulty(format!("line {line} lists {} a second time", cells[0])));
        }
    }
    if let Some((absent, _)) = faces.iter().find(|face| !has_it.contains_key(face.0.as_str())) {
        return Err(faulty(format!("no row starts with {absent}, which the partition lists")));
    } else if has_it.len() > faces.len() {
        return Err(bad_input!(
            "{} images are listed here, and {} in the partition; copy both tables again",
            has_it.len(),
            faces.len()
        ));
    }
    Ok(faces.into_iter().filter(|face| has_it[face.0.as_str()] == wanted).collect())
}
