//! A stage's checkpoints: `checkpoints/NNNNNN.ckpt`, of which the newest two are kept.
//!
//! A file is the signature, the format version, the entries and a CRC-32 of all that. An entry is a
//! name and its values, each after its length in bytes. Numbers are little-endian. Buffers pass in
//! pieces, so that saving a GPU's state needs no copy of it on the host.

use super::{FORMAT_VERSION, check_version, numbered_files};
use crate::base::{Error, Result, bad_input, failed, files};
use crate::device::{Archive, Buffer, Device};
use flate2::{CrcReader, CrcWriter};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const SIGNATURE: &[u8; 8] = b"MFGFCKPT";
const ENDING: &str = "ckpt";
/// The values in one piece of a buffer.
const PIECE: usize = 1 << 18;

pub struct Checkpoints {
    folder: PathBuf,
    /// The number of the last one written or found whole.
    good: Option<usize>,
}

impl Checkpoints {
    pub fn of(stage: &Path) -> Self {
        Self { folder: stage.join("checkpoints"), good: None }
    }

    pub fn write(
        &mut self,
        device: &Device,
        fill: impl FnOnce(&mut dyn Archive) -> Result<()>,
    ) -> Result<()> {
        files::create_folder(&self.folder)?;
        let number = numbered_files(&self.folder, ENDING).last().map_or(1, |(last, _)| last + 1);
        let path = self.folder.join(format!("{number:06}.{ENDING}"));
        files::replace(&path, |temporary| {
            let file = File::create(temporary).map_err(|error| files::cannot_write(&path, error))?;
            let mut writer = Writer { device, path: &path, file: CrcWriter::new(BufWriter::new(file)) };
            writer.put(SIGNATURE)?;
            writer.put(&FORMAT_VERSION.to_le_bytes())?;
            fill(&mut writer)?;
            writer.put(&writer.file.crc().sum().to_le_bytes())?;
            writer.file.flush().map_err(|error| files::cannot_write(&path, error))
        })?;
        let before = self.good.replace(number);
        self.remove_all_but(&[before, self.good])
    }

    /// The newest checkpoint that is whole.
    pub fn newest(&mut self, device: &Device) -> Result<Option<Reader>> {
        let found = numbered_files(&self.folder, ENDING);
        for (index, (number, path)) in found.iter().enumerate().rev() {
            if let Some(reader) = Reader::open(device, path)? {
                self.good = Some(*number);
                return Ok(Some(reader));
            }
            let remedy = match index {
                0 => "there is none before it, so this stage starts again",
                _ => "falling back to the one before",
            };
            tracing::warn!("the checkpoint {} is damaged; {remedy}", path.display());
        }
        Ok(None)
    }

    /// A finished stage keeps one, from which it can be given more epochs.
    pub fn keep_last(&self) -> Result<()> {
        self.remove_all_but(&[self.good])
    }

    pub fn clear(&self) -> Result<()> {
        self.remove_all_but(&[])
    }

    /// Also the folder, and the one that holds it, if nothing else is in them.
    pub fn remove(&self) -> Result<()> {
        self.clear()?;
        self.folder.ancestors().take(2).for_each(|folder| drop(files::remove(folder)));
        Ok(())
    }

    fn remove_all_but(&self, kept: &[Option<usize>]) -> Result<()> {
        let mut others =
            numbered_files(&self.folder, ENDING).into_iter().filter(|(n, _)| !kept.contains(&Some(*n)));
        others.try_for_each(|(_, path)| files::remove(&path))
    }
}

struct Writer<'a> {
    device: &'a Device,
    path: &'a Path,
    file: CrcWriter<BufWriter<File>>,
}

impl Writer<'_> {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).map_err(|error| files::cannot_write(self.path, error))
    }

    fn begin_entry(&mut self, name: &str, bytes: usize) -> Result<()> {
        self.put(&(name.len() as u64).to_le_bytes())?;
        self.put(name.as_bytes())?;
        self.put(&(bytes as u64).to_le_bytes())
    }
}

impl Archive for Writer<'_> {
    fn buffer(&mut self, name: &str, buffer: &mut Buffer) -> Result<()> {
        self.begin_entry(name, 4 * buffer.len())?;
        let mut host = vec![0.0; buffer.len().min(PIECE)];
        for start in (0..buffer.len()).step_by(PIECE) {
            let piece = &mut host[..PIECE.min(buffer.len() - start)];
            self.device.download(buffer.part(start, piece.len()), piece)?;
            self.put(bytemuck::cast_slice(piece))?;
        }
        Ok(())
    }

    fn bytes(&mut self, name: &str, _: usize, bytes: &mut Vec<u8>) -> Result<()> {
        self.begin_entry(name, bytes.len())?;
        self.put(bytes)
    }
}

/// The offset and the length in bytes of each entry's values.
type Entries = HashMap<String, (u64, usize)>;

pub struct Reader {
    device: Device,
    pub path: PathBuf,
    file: File,
    version: u64,
    entries: Entries,
}

impl Reader {
    /// `None` for a damaged file. One that cannot be read at all may be whole, so that is an error.
    fn open(device: &Device, path: &Path) -> Result<Option<Self>> {
        let file = File::open(path).map_err(|error| unreadable(path, error))?;
        match scan(&file) {
            Ok((version, entries)) => {
                check_version(path, version)?;
                Ok(Some(Self { device: device.clone(), path: path.to_path_buf(), file, version, entries }))
            }
            Err(error) if error.raw_os_error().is_none() => Ok(None),
            Err(error) => Err(unreadable(path, error)),
        }
    }

    fn entry(&self, name: &str, fits: impl Fn(usize) -> bool) -> Result<(u64, usize)> {
        self.entries.get(name).copied().filter(|(_, bytes)| fits(*bytes)).ok_or_else(|| {
            bad_input!(
                "the checkpoint {} has no `{name}` of the size needed here; resume with the device and the version \
                 of mfgflow that wrote it, or remove it to start this stage again",
                self.path.display()
            )
        })
    }

    fn fill(&self, bytes: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_exact_at(bytes, offset).map_err(|error| unreadable(&self.path, error))
    }
}

impl Archive for Reader {
    fn buffer(&mut self, name: &str, buffer: &mut Buffer) -> Result<()> {
        let (offset, _) = self.entry(name, |bytes| bytes == 4 * buffer.len())?;
        let mut host = vec![0f32; buffer.len().min(PIECE)];
        for start in (0..buffer.len()).step_by(PIECE) {
            let piece = &mut host[..PIECE.min(buffer.len() - start)];
            self.fill(bytemuck::cast_slice_mut(piece), offset + 4 * start as u64)?;
            self.device.upload(piece, buffer.part_mut(start, piece.len()));
        }
        Ok(())
    }

    fn bytes(&mut self, name: &str, size: usize, bytes: &mut Vec<u8>) -> Result<()> {
        let (offset, len) = self.entry(name, |len| len.is_multiple_of(size))?;
        bytes.resize(len, 0);
        self.fill(bytes, offset)
    }

    fn predates(&self, version: u64) -> bool {
        self.version < version
    }

    /// Version 1 gave each byte an f64.
    fn text(&mut self, name: &str, text: &mut Vec<u8>) -> Result<()> {
        if self.version > 1 {
            return self.bytes(name, 1, text);
        }
        let mut wide = Vec::new();
        self.numbers(name, &mut wide).map(|()| *text = wide.iter().map(|byte| *byte as u8).collect())
    }
}

fn unreadable(path: &Path, cause: io::Error) -> Error {
    failed!("cannot read the checkpoint {}: {cause}; remove it to use the one before", path.display())
}

/// Reads the whole file, and gives its version and entries if it is intact.
fn scan(file: &File) -> io::Result<(u64, Entries)> {
    let end = file.metadata()?.len().saturating_sub(4);
    let mut body = CrcReader::new(BufReader::with_capacity(4 * PIECE, file)).take(end);
    let (signature, version) = (word(&mut body)?, word(&mut body)?);
    let mut entries = Entries::new();
    while version <= FORMAT_VERSION && body.limit() > 0 {
        let mut name = vec![0; length(&mut body, 4096)? as usize];
        body.read_exact(&mut name)?;
        let bytes = length(&mut body, u64::MAX)?;
        entries.insert(String::from_utf8_lossy(&name).into_owned(), (end - body.limit(), bytes as usize));
        io::copy(&mut (&mut body).take(bytes), &mut io::sink())?;
    }
    io::copy(&mut body, &mut io::sink())?;
    let mut sum = [0; 4];
    file.read_exact_at(&mut sum, end)?;
    let is_whole = signature.to_le_bytes() == *SIGNATURE && body.get_ref().crc().sum().to_le_bytes() == sum;
    if is_whole { Ok((version, entries)) } else { Err(io::ErrorKind::InvalidData.into()) }
}

/// The length of what follows it, which must lie within the file.
fn length(body: &mut io::Take<impl Read>, most: u64) -> io::Result<u64> {
    Some(word(body)?)
        .filter(|&bytes| bytes <= most.min(body.limit()))
        .ok_or(io::ErrorKind::InvalidData.into())
}

fn word(reader: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    reader.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

#[cfg(test)]
mod property_tests;
