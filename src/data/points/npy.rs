//! NumPy's `.npy`: a Python dictionary that describes the array, then its bytes.

use super::table::{self, Table};
use crate::base::{Array, Result, bad_input, words};
use crate::data::element::Element;
use crate::data::input::damaged;
use std::io::{self, Read, Write};

pub const MAGIC: &[u8] = b"\x93NUMPY";

struct Header {
    element: Element,
    big_endian: bool,
    column_major: bool,
    shape: Vec<usize>,
    /// The bytes before the first value.
    length: u64,
}

/// Reads the array that fills the `length` bytes of `reader`.
pub fn read(mut reader: impl Read, length: u64) -> Result<Table> {
    let Header { element, big_endian, column_major, shape, length: start } = read_header(&mut reader)?;
    let claimed = shape.iter().fold(element.size() as f64, |bytes, &length| bytes * length as f64);
    let held = length.saturating_sub(start) as f64;
    if claimed > held {
        let (claimed, held) = (words::bytes(claimed), words::bytes(held));
        return Err(damaged(format!("its shape {shape:?} needs {claimed}, and it holds {held}")));
    } else if claimed < held {
        return Err(bad_input!(
            "more data follows the array of shape {shape:?}; save one array to a file, or use numpy.savez"
        ));
    }
    table::require_memory(&shape)?;
    let values = element.read(&mut reader, shape.iter().product(), big_endian).map_err(damaged)?;
    // An archive compares its checksum only on reaching the end.
    io::copy(&mut reader.take(1), &mut io::sink()).map_err(damaged)?;
    Ok(Table { shape, values, column_major, ..Table::default() })
}

fn read_header(reader: &mut impl Read) -> Result<Header> {
    const LONGEST: u32 = 1 << 20;
    let malformed = || damaged("its NumPy header is malformed");
    let (mut start, mut size) = ([0; 8], [0; 4]);
    reader.read_exact(&mut start).map_err(damaged)?;
    let size_bytes = if start[6] == 1 { 2 } else { 4 };
    reader.read_exact(&mut size[..size_bytes]).map_err(damaged)?;
    let size = u32::from_le_bytes(size);
    if !start.starts_with(MAGIC) || size > LONGEST {
        return Err(malformed());
    }
    let mut text = vec![0; size as usize];
    reader.read_exact(&mut text).map_err(damaged)?;
    let text = String::from_utf8_lossy(&text).replace('"', "'").replace(' ', "");
    let after = |key: &str| text.split_once(&format!("'{key}':")).map(|(_, rest)| rest).ok_or_else(malformed);

    let Some((code, _)) = after("descr")?.strip_prefix('\'').and_then(|rest| rest.split_once('\'')) else {
        return Err(bad_input!(
            "the array holds records; save plain numbers, as numpy.lib.recfunctions.structured_to_unstructured gives"
        ));
    };
    let (lengths, _) = after("shape")?.trim_start_matches('(').split_once(')').ok_or_else(malformed)?;
    // Python 2 wrote long integers with an L.
    let shape = lengths.split_terminator(',').map(|length| length.trim_end_matches('L').parse());
    let order = after("fortran_order")?;
    if !order.starts_with("True") && !order.starts_with("False") {
        return Err(malformed());
    }
    Ok(Header {
        element: element(code.trim_start_matches(['<', '>', '|', '=']))?,
        big_endian: code.starts_with('>'),
        column_major: order.starts_with("True"),
        shape: shape.collect::<Result<_, _>>().map_err(|_| malformed())?,
        length: 8 + size_bytes as u64 + u64::from(size),
    })
}

fn element(code: &str) -> Result<Element> {
    let kind = match *code.as_bytes() {
        [b'i', size @ (b'1' | b'2' | b'4' | b'8')] => return Ok(Element::Signed(usize::from(size - b'0'))),
        [b'u' | b'b', size @ (b'1' | b'2' | b'4' | b'8')] => {
            return Ok(Element::Unsigned(usize::from(size - b'0')));
        }
        [b'f', b'2'] => return Ok(Element::F16),
        [b'f', b'4'] => return Ok(Element::F32),
        [b'f', b'8'] => return Ok(Element::F64),
        [b'f', b'1', b'6'] => return Ok(Element::LongDouble),
        [b'c', ..] => "complex numbers",
        [b'O', ..] => "pickled Python objects",
        [b'U' | b'S', ..] => "text",
        _ => "values that are not numbers",
    };
    Err(bad_input!("the array holds {kind} (dtype {code}); save real numbers, as array.astype(float) gives"))
}

pub fn write(out: &mut impl Write, array: &Array) -> io::Result<()> {
    const PREFIX: usize = 10;
    let shape: String = array.shape.iter().map(|length| format!("{length},")).collect();
    let header = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({shape}), }}");
    let padded = (PREFIX + header.len() + 1).next_multiple_of(64) - PREFIX - 1;
    out.write_all(&[MAGIC, &[1, 0], &(padded as u16 + 1).to_le_bytes()].concat())?;
    writeln!(out, "{header:padded$}")?;
    array.values.chunks(1 << 14).try_for_each(|block| {
        out.write_all(&block.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<u8>>())
    })
}
