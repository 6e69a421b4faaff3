//! A copy of a checkpoint without the entries that `pytorch_reader` refuses and no network has.
//!
//! These are items put into an object of an unknown class, such as Lightning's `AttributeDict`, and keys
//! that are neither strings nor integers: Lightning before 1.5 keys each callback's state by its class.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

/// With `is_wrapped`, the saved object is put into a dictionary, which the reader needs at the root.
pub fn copy(path: &Path, copy: &Path, is_wrapped: bool) -> io::Result<()> {
    let mut magic = [0; 2];
    File::open(path)?.read_exact(&mut magic)?;
    if magic != *b"PK" {
        // The legacy form has three small pickles before the saved object.
        return copy_pruned(File::open(path)?, 4, is_wrapped, &mut File::create(copy)?);
    }
    let mut archive = ZipArchive::new(BufReader::new(File::open(path)?))?;
    let mut writer = ZipWriter::new(File::create(copy)?);
    for index in 0..archive.len() {
        let name = archive.by_index_raw(index)?.name()?.into_owned();
        if name.ends_with("data.pkl") {
            writer.start_file(name, SimpleFileOptions::default())?;
            copy_pruned(archive.by_index(index)?, 1, is_wrapped, &mut writer)?;
        } else {
            writer.raw_copy_file(archive.by_index_raw(index)?)?;
        }
    }
    writer.finish()?;
    Ok(())
}

/// Prunes the pickles at the start of `source`. One that cannot be followed is left for the reader to report.
fn copy_pruned(
    mut source: impl Read,
    pickles: usize,
    is_wrapped: bool,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut head = Vec::new();
    source.by_ref().take(pytorch_reader::MAX_PICKLE_SIZE).read_to_end(&mut head)?;
    let mut rest = &head[..];
    for index in 1..=pickles {
        let Some((mut pruned, after)) = prune(rest) else { break };
        if let ([0x80, protocol, object @ .., b'.'], true) = (&pruned[..], is_wrapped && index == pickles) {
            // EMPTY_DICT and a key before the object, and SETITEM after it.
            pruned = [&[0x80, *protocol][..], b"}X\x06\0\0\0tensor", object, b"s."].concat();
        }
        out.write_all(&pruned)?;
        rest = after;
    }
    io::copy(&mut rest.chain(source), out).map(drop)
}

/// All that pruning needs to know of a value on the pickle machine's stack.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Mark,
    /// A string or an integer.
    Key,
    /// A plain list or dictionary.
    Container,
    OrderedDictClass,
    Other,
}

/// A pickle of protocol 2, as `torch.save` writes, with each refused insertion turned into a pop; and the
/// bytes after it. The opcodes are named as in Python's `pickletools`.
fn prune(mut bytes: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    use Kind::{Container, Key, Mark, OrderedDictClass, Other};
    const POP: u8 = b'0';
    let (mut out, mut stack, mut memo) = (Vec::new(), Vec::new(), HashMap::new());
    loop {
        let (&opcode, rest) = bytes.split_first()?;
        let (argument, after) = rest.split_at_checked(argument_length(opcode, rest)?)?;
        bytes = after;
        let popped = match opcode {
            // BINPERSID, TUPLE1, BUILD, APPEND
            b'Q' | 0x85 | b'b' | b'a' => 1,
            // TUPLE2, REDUCE, NEWOBJ, SETITEM
            0x86 | b'R' | 0x81 | b's' => 2,
            // TUPLE3
            0x87 => 3,
            // TUPLE, APPENDS, SETITEMS
            b't' | b'e' | b'u' => stack.iter().rev().position(|&kind| kind == Mark)? + 1,
            _ => 0,
        };
        let operands = stack.split_off(stack.len().checked_sub(popped)?);
        let has_bad_key = b"su".contains(&opcode) && operands.rchunks_exact(2).any(|pair| pair[0] != Key);
        if b"aesu".contains(&opcode) && (has_bad_key || stack.last() != Some(&Container)) {
            // POP_MARK clears the stack down to the mark.
            out.extend(if operands[0] == Mark { vec![b'1'] } else { vec![POP; popped] });
            continue;
        }
        out.push(opcode);
        out.extend(argument);
        match opcode {
            // STOP
            b'.' => return Some((out, bytes)),
            // PROTO, BUILD and the insertions
            0x80 | b'b' | b'a' | b'e' | b's' | b'u' => {}
            // BINPUT and BINGET, short and long
            b'q' | b'r' => drop(memo.insert(argument, *stack.last()?)),
            b'h' | b'j' => stack.push(*memo.get(argument)?),
            b'(' => stack.push(Mark),
            b'K' | b'M' | b'J' | b'U' | b'T' | b'X' => stack.push(Key),
            b'}' | b']' => stack.push(Container),
            b'c' if argument == b"collections\nOrderedDict\n" => stack.push(OrderedDictClass),
            b'R' if operands[0] == OrderedDictClass => stack.push(Container),
            _ => stack.push(Other),
        }
    }
}

fn argument_length(opcode: u8, rest: &[u8]) -> Option<usize> {
    Some(match opcode {
        // GLOBAL has a line for the module and one for the name.
        b'c' => rest.split_inclusive(|&byte| byte == b'\n').take(2).map(<[u8]>::len).sum(),
        b'K' | b'h' | b'q' | 0x80 => 1,
        b'M' => 2,
        b'J' | b'j' | b'r' => 4,
        b'G' => 8,
        b'U' | 0x8a => 1 + usize::from(*rest.first()?),
        b'T' | b'X' | 0x8b => 4 + u32::from_le_bytes(*rest.first_chunk()?) as usize,
        0x81 | 0x85..=0x89 => 0,
        _ if b"().]}NQRabestu".contains(&opcode) => 0,
        _ => return None,
    })
}
