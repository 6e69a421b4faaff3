//! Opening a user's file. Errors leave out its name, which the caller puts in front.

use crate::base::{Error, Result, bad_input, memory, words};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::bufread::MultiGzDecoder;
use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::panic;
use std::path::Path;
use std::sync::Once;

pub const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

pub fn open(path: &Path) -> Result<File> {
    if path.is_dir() {
        return Err(bad_input!("this is a folder; name a file in it"));
    }
    let file = File::open(path).map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => bad_input!("no such file{}", search_report(path)),
        _ => bad_input!("cannot be opened: {cause}"),
    })?;
    if is_web_page(&file) {
        return Err(bad_input!(
            "this is a web page, not the file that you wanted: the download met a login, a quota or a warning. \
             Fetch the file again in a browser"
        ));
    }
    Ok(file)
}

fn is_web_page(file: &File) -> bool {
    let mut head = [0; 512];
    let length = file.read_at(&mut head, 0).unwrap_or(0);
    let text = decode(head[..length].to_vec()).trim_start().to_lowercase();
    text.starts_with('<')
        && !text.contains('\0')
        && ["<!doctype html", "<html", "<head>"].iter().any(|tag| text.contains(tag))
}

/// Where a missing path was looked for, and the name there that is most like it.
pub fn search_report(path: &Path) -> String {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let folder = absolute.parent().unwrap_or(&absolute);
    let Ok(entries) = fs::read_dir(folder) else {
        return format!(" (there is no folder {})", folder.display());
    };
    let names: Vec<String> =
        entries.flatten().take(1000).filter_map(|entry| entry.file_name().into_string().ok()).collect();
    let wanted = path.file_name().unwrap_or_default().to_string_lossy();
    match words::nearest(&wanted, names.iter().map(String::as_str)).filter(|near| *near != wanted) {
        Some(near) => format!(" in {} (did you mean `{near}`?)", folder.display()),
        None => format!(" in {}", folder.display()),
    }
}

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    bad_input!("the file is truncated or damaged ({cause}); copy or save it again")
}

pub fn length(file: &File) -> Result<u64> {
    Ok(file.metadata().map_err(damaged)?.len())
}

/// The first `count` bytes, or all of a shorter file.
pub fn head(path: &Path, count: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(path)?.take(count).read_to_end(&mut bytes).map_err(damaged)?;
    Ok(bytes)
}

/// The file's content, unpacked if it is gzip.
pub fn unpacked(file: File) -> Result<Box<dyn Read>> {
    let mut reader = BufReader::new(file);
    if reader.fill_buf().map_err(damaged)?.starts_with(GZIP_MAGIC) {
        return Ok(Box::new(MultiGzDecoder::new(reader)));
    }
    Ok(Box::new(reader))
}

/// A text file, plain or gzip, in whichever common encoding it has.
pub fn text(path: &Path) -> Result<String> {
    // The bytes, their decoded copy and what is parsed from them are held together.
    const COPIES: f64 = 3.0;
    let file = open(path)?;
    let size = length(&file)?;
    memory::require(size as f64 * COPIES, "reading this text")?;
    let most = (memory::free() as f64 / COPIES) as u64 + 1;
    let mut bytes = Vec::with_capacity(size as usize);
    unpacked(file)?.take(most).read_to_end(&mut bytes).map_err(damaged)?;
    bytes.shrink_to_fit();
    memory::require(bytes.len() as f64 * (COPIES - 1.0), "reading the start of this text")?;
    let text = decode(bytes);
    if text.contains('\0') {
        return Err(bad_input!("this is neither text in UTF-8 or UTF-16 nor a binary form that can be read"));
    }
    Ok(text)
}

fn decode(bytes: Vec<u8>) -> String {
    let encoding = match (Encoding::for_bom(&bytes), bytes.as_slice()) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=255, 0, _, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, 0, _, ..]) => UTF_16BE,
        // Numbers are the same in every code page, so a wrong guess can only misspell a name.
        _ => {
            return String::from_utf8(bytes)
                .unwrap_or_else(|invalid| WINDOWS_1252.decode(invalid.as_bytes()).0.into_owned());
        }
    };
    encoding.decode(&bytes).0.into_owned()
}

/// Runs another crate's reader, which may panic on a damaged file.
pub fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static HUSH: Once = Once::new();
    HUSH.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |cause| {
            if !IS_GUARDED.get() {
                report(cause);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(read));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(damaged("its parts do not fit together")))
}

/// The position of `member` among the parts of a file, such as its arrays or sheets, or of its only part.
pub fn choose(path: &Path, kind: &str, names: &[String], member: Option<&str>) -> Result<usize> {
    match (member.map(|member| member.trim_start_matches('/')), names) {
        (_, []) => Err(bad_input!("the file holds no {kind}")),
        (None, [_]) => Ok(0),
        (None, [first, ..]) => Err(bad_input!(
            "the file holds several {kind}s ({}); name one, as in {}:{first}",
            listing(names),
            path.display()
        )),
        (Some(member), _) => names.iter().position(|name| name == member).ok_or_else(|| {
            let remedy = words::suggest(member, names.iter().map(String::as_str));
            bad_input!("the file has no {kind} `{member}`; {remedy}")
        }),
    }
}

/// A path's ending in lower case, without its dot.
pub fn ending(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Names for a message, cut short if they are many.
pub fn listing(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<&str> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
