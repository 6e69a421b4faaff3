//! A MAT-file of version 5, which MATLAB, Octave and SciPy load. Groups become structs, and axes keep their order.

use crate::base::{Result, bad_input, files};
use crate::store::{Attribute, Branch, Values, Variable};
use std::path::Path;

/// Kinds of element.
const INT8: u32 = 1;
const UINT8: u32 = 2;
const INT32: u32 = 5;
const UINT32: u32 = 6;
const SINGLE: u32 = 7;
const DOUBLE: u32 = 9;
const UINT64: u32 = 13;
const MATRIX: u32 = 14;
const UTF16: u32 = 17;
/// The longest name, with the zero that ends it.
const NAME: usize = 64;
const MOST_BYTES: usize = i32::MAX as usize;

#[derive(Clone, Copy)]
enum Class {
    Cell = 1,
    Struct = 2,
    Char = 4,
    Double = 6,
    Single = 7,
    Uint8 = 9,
    Uint64 = 15,
}

/// A variable or a field, but for its name.
struct Matrix {
    class: Class,
    shape: Vec<usize>,
    elements: Vec<u8>,
}

pub fn write(run: &Branch, path: &Path) -> Result<()> {
    let mut bytes = format!("{:116}", "MATLAB 5.0 MAT-file, written by mfgflow").into_bytes();
    bytes.extend(
        [0; 8].into_iter().chain(0x0100u16.to_ne_bytes()).chain(u16::from_be_bytes(*b"MI").to_ne_bytes()),
    );
    for (name, matrix) in members(run)? {
        matrix.append(&name, &mut bytes)?;
    }
    files::replace_with_bytes(path, &bytes)
}

fn members(branch: &Branch) -> Result<Vec<(String, Matrix)>> {
    let ([datasets, groups], mut members) = (branch.members()?, Vec::<(String, Matrix)>::new());
    let mut add = |name: &str, matrix: Matrix| {
        let is_free = |name: &String| members.iter().all(|(known, _)| known != name);
        let name = (1..).map(|count| identifier(name, count)).find(is_free).expect("there is no end to them");
        members.push((name, matrix));
    };
    for name in &datasets {
        add(name, Matrix::numbers(branch.variable(name)?)?);
    }
    for name in &groups {
        add(name, Matrix::structure(self::members(&branch.branch(name)?)?)?);
    }
    if !branch.columns.is_empty() && branch.has("time") && branch.has("particles") {
        let mut elements = Vec::new();
        branch.columns.iter().try_for_each(|column| Matrix::text(column)?.append("", &mut elements))?;
        add("coordinate", Matrix { class: Class::Cell, shape: vec![1, branch.columns.len()], elements });
    }
    for (name, value) in branch.attributes()? {
        add(
            &name,
            match value {
                Attribute::Text(text) => Matrix::text(&text)?,
                Attribute::Count(count) => Matrix::plain(Class::Uint64, &[], UINT64, &[count])?,
            },
        );
    }
    Ok(members)
}

/// MATLAB's names begin with a letter, and hold only ASCII letters, digits and underscores.
fn identifier(name: &str, count: usize) -> String {
    let first = (!name.starts_with(|letter: char| letter.is_ascii_alphabetic())).then_some('x');
    let rest = name.chars().map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' });
    let ending = if count == 1 { String::new() } else { format!("_{count}") };
    first.into_iter().chain(rest).take(NAME - 1 - ending.len()).collect::<String>() + ending.as_str()
}

impl Matrix {
    fn plain<T: bytemuck::Pod>(class: Class, shape: &[usize], kind: u32, values: &[T]) -> Result<Self> {
        let mut elements = Vec::new();
        element(kind, bytemuck::cast_slice(&by_columns(shape, values)), &mut elements)?;
        let shape = shape.iter().copied().chain([1, 1]).take(shape.len().max(2)).collect();
        Ok(Self { class, shape, elements })
    }

    fn numbers(Variable { shape, values, .. }: Variable) -> Result<Self> {
        match values {
            Values::Single(values) => Self::plain(Class::Single, &shape, SINGLE, &values),
            Values::Double(values) => Self::plain(Class::Double, &shape, DOUBLE, &values),
            Values::Bytes(values) => Self::plain(Class::Uint8, &shape, UINT8, &values),
        }
    }

    /// Readers disagree on the length of a letter that takes two units, so such a letter is replaced.
    fn text(text: &str) -> Result<Self> {
        let units =
            Vec::from_iter(text.chars().map(|letter| u16::try_from(u32::from(letter)).unwrap_or(0xFFFD)));
        Self::plain(Class::Char, &[usize::from(!units.is_empty()), units.len()], UTF16, &units)
    }

    fn structure(fields: Vec<(String, Self)>) -> Result<Self> {
        let names = fields.iter().flat_map(|(name, _)| name.bytes().chain([0; NAME]).take(NAME));
        // The length of the names must be an element of the short form, with its size and kind in one word.
        let mut elements = bytemuck::cast_slice(&[4 << 16 | INT32, NAME as u32]).to_vec();
        element(INT8, &Vec::from_iter(names), &mut elements)?;
        fields.into_iter().try_for_each(|(_, field)| field.append("", &mut elements))?;
        Ok(Self { class: Class::Struct, shape: vec![1, 1], elements })
    }

    fn append(self, name: &str, out: &mut Vec<u8>) -> Result<()> {
        let (shape, mut body) = (Vec::from_iter(self.shape.iter().map(|&length| length as u32)), Vec::new());
        element(UINT32, bytemuck::cast_slice(&[self.class as u32, 0]), &mut body)?;
        element(INT32, bytemuck::cast_slice(&shape), &mut body)?;
        element(INT8, name.as_bytes(), &mut body)?;
        body.extend(self.elements);
        element(MATRIX, &body, out)
    }
}

fn element(kind: u32, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if bytes.len() > MOST_BYTES {
        return Err(bad_input!(
            "a MAT-file holds at most 2 GB in one variable; export to .nc, which MATLAB reads with ncread"
        ));
    }
    out.extend_from_slice(bytemuck::cast_slice(&[kind, bytes.len() as u32]));
    out.extend_from_slice(bytes);
    out.resize(out.len().next_multiple_of(8), 0);
    Ok(())
}

fn by_columns<T: Copy>(shape: &[usize], values: &[T]) -> Vec<T> {
    let array = ndarray::ArrayViewD::from_shape(shape, values).expect("the values are those of the shape");
    array.t().iter().copied().collect()
}
