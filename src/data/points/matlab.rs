//! MAT-files of versions 5 to 7: a header of 128 bytes, and then tagged elements, each a variable or a packed one.
//!
//! The `matfile` crate unpacks every variable at once and without a bound, so it could not refuse a file past memory.

use super::sparse;
use super::table::{self, Orientation, Table};
use crate::base::{Result, bad_input, memory};
use crate::data::element::Element;
use crate::data::input::{self, damaged};
use flate2::read::ZlibDecoder;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

const HEADER: u64 = 128;
/// Kinds of element.
const MATRIX: u32 = 14;
const PACKED: u32 = 15;
/// Classes of variable. Those from double to uint64 are plain numbers.
const SPARSE: u32 = 5;
const NUMERIC: std::ops::RangeInclusive<u32> = SPARSE..=15;
const OBJECT: u32 = 17;
const IS_COMPLEX: u32 = 0x800;
const IS_LOGICAL: u32 = 0x200;

pub fn starts(head: &[u8]) -> bool {
    head.starts_with(b"MATLAB 5.0") || matches!(head.get(124..128), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// The elements of one variable, or of the file.
struct Elements {
    reader: Box<dyn Read>,
    big_endian: bool,
    /// The most bytes that the file can hold, however well it is packed.
    most: u64,
}

struct Variable {
    name: String,
    flags: u32,
    shape: Vec<usize>,
    rest: Elements,
}

pub fn read(path: &Path, member: Option<&str>, head: &[u8]) -> Result<Table> {
    let (big_endian, length) = (head.ends_with(b"MI"), input::length(&input::open(path)?)?);
    let (mut start, mut found, mut others) = (HEADER, Vec::new(), Vec::new());
    while start < length {
        let (Variable { name, flags, .. }, size) = Variable::at(path, start, big_endian)?;
        // The variable without a name is MATLAB's own store of objects.
        match NUMERIC.contains(&(flags & 0xff)) {
            _ if name.is_empty() => {}
            true => found.push((name, start)),
            false => others.push(name),
        }
        start += size;
    }
    if start > length {
        return Err(damaged("it ends within a variable"));
    } else if let Some(name) =
        others.iter().find(|name| member.map_or(found.is_empty(), |member| member == *name))
    {
        return Err(bad_input!(
            "`{name}` is a MATLAB table, struct, cell or text; save the points as a plain matrix, as table2array gives"
        ));
    }
    let names: Vec<String> = found.iter().map(|(name, _)| name.clone()).collect();
    Variable::at(path, found[input::choose(path, "array", &names, member)?].1, big_endian)?.0.table()
}

impl Variable {
    /// With the bytes that it takes in the file.
    fn at(path: &Path, start: u64, big_endian: bool) -> Result<(Self, u64)> {
        let mut file = input::open(path)?;
        let left = input::length(&file)?.saturating_sub(start);
        file.seek(SeekFrom::Start(start)).map_err(damaged)?;
        let mut rest = Elements { reader: Box::new(BufReader::new(file)), big_endian, most: left };
        let (mut kind, size) = (rest.word()?, u64::from(rest.word()?));
        rest.reader = Box::new(rest.reader.take(size));
        if kind == PACKED {
            // Deflate packs at most 1032 bytes into one.
            rest = Elements {
                reader: Box::new(ZlibDecoder::new(rest.reader)),
                most: 1032 * left.min(size),
                ..rest
            };
            (kind, _) = (rest.word()?, rest.word()?);
        }
        if kind != MATRIX {
            return Err(damaged("it holds something that is no variable"));
        }
        let flags = rest.numbers(false)?.first().map_or(0, |&flags| flags as u32);
        let shape = if flags & 0xff == OBJECT { Vec::new() } else { rest.numbers(false)? };
        let name = rest.numbers(false)?.into_iter().map(|code| char::from(code as u8)).collect();
        Ok((
            Self { name, flags, shape: shape.into_iter().map(|length| length as usize).collect(), rest },
            8 + size,
        ))
    }

    /// MATLAB stores columns first. The table is the transpose, as in its HDF5 files, so that `transpose` means one thing.
    fn table(self) -> Result<Table> {
        let Self { name, flags, mut shape, mut rest } = self;
        if flags & IS_COMPLEX != 0 {
            return Err(bad_input!("`{name}` holds complex numbers; save real ones"));
        }
        shape.reverse();
        let table = if flags & 0xff == SPARSE {
            let (indices, starts, values) =
                (rest.numbers(false)?, rest.numbers(false)?, rest.numbers(flags & IS_LOGICAL != 0)?);
            sparse::from_compressed(
                &Vec::from_iter(shape.iter().map(|&length| length as f64)),
                false,
                &starts,
                &indices,
                &values,
            )?
        } else {
            table::require_memory(&shape)?;
            let values = rest.numbers(false)?;
            if shape.len() < 2 || values.len() != shape.iter().product::<usize>() {
                return Err(damaged(format!("`{name}` does not have the values of its shape")));
            }
            Table { shape, values, ..Table::default() }
        };
        // Packed data compares its checksum only on reaching the end.
        io::copy(&mut rest.reader.take(8), &mut io::sink()).map_err(damaged)?;
        Ok(Table { orientation: Orientation::Transposed, ..table })
    }
}

impl Elements {
    fn word(&mut self) -> Result<u32> {
        let mut bytes = [0; 4];
        self.reader.read_exact(&mut bytes).map_err(damaged)?;
        Ok(if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    /// The next element's numbers. MATLAB tags the bytes of a sparse logical matrix as doubles, hence `are_flags`.
    fn numbers(&mut self, are_flags: bool) -> Result<Vec<f64>> {
        // An element of up to four bytes has its size in the upper half of its first word.
        let (kind, size, room) = match self.word()? {
            word if word >> 16 == 0 => {
                self.word().map(|size| (word, size as usize, (size as usize).next_multiple_of(8)))?
            }
            word => (word & 0xffff, (word >> 16) as usize, 4),
        };
        let element = match kind {
            _ if are_flags => Element::Unsigned(1),
            1 | 3 | 5 => Element::Signed(1 << (kind / 2)),
            2 | 4 | 6 => Element::Unsigned(1 << (kind / 2 - 1)),
            7 => Element::F32,
            9 => Element::F64,
            12 => Element::Signed(8),
            13 => Element::Unsigned(8),
            16 => Element::Unsigned(1),
            _ => return Err(damaged("it holds numbers of an unknown type")),
        };
        if size > room || size as u64 > self.most || !size.is_multiple_of(element.size()) {
            return Err(damaged("an element is longer than the file"));
        }
        memory::require(8.0 * (size / element.size()) as f64, "reading this variable")?;
        let values =
            element.read(&mut self.reader, size / element.size(), self.big_endian).map_err(damaged)?;
        io::copy(&mut self.reader.by_ref().take((room - size) as u64), &mut io::sink()).map_err(damaged)?;
        Ok(values)
    }
}
