//! What AnnData's `.h5ad` says beside a matrix: the names of its columns, and the labels and masses of its rows.

use super::options::{Column, Request};
use super::table::{Orientation, Table};
use crate::base::{Result, bad_input, memory, words};
use crate::data::input::damaged;
use hdf5::types::{FixedAscii, VarLenAscii, VarLenUnicode};
use hdf5::{Container, Group};

/// `name` is the matrix's place in the file.
pub fn annotate(root: &Group, name: &str, table: &mut Table, request: Request) -> Result<()> {
    let variables = match name {
        "/X" => "var",
        "/raw/X" => "raw/var",
        _ if name.starts_with("/layers/") => "var",
        _ if name.starts_with("/obsm/") => "",
        _ => return Ok(()),
    };
    let (Ok(observations), &[rows, width]) = (root.group("obs"), &table.shape[..]) else { return Ok(()) };
    table.orientation = Orientation::Stated;
    if let Ok(variables) = root.group(variables) {
        let index = variables.attr("_index").ok().and_then(|index| texts(&index)?.pop());
        table.names = index.and_then(|index| column(&variables, &index, width).ok()).unwrap_or_default();
    }
    if let Some(Column::Name(label)) = request.options.rows.as_ref().map(|label| &label.column)
        && !table.names.contains(label)
    {
        table.labels = Some(column(&observations, label, rows)?);
    }
    if let Some(mass) = request.mass.filter(|mass| !mass.contains('/') && observations.link_exists(mass)) {
        let number = |cell: &String| {
            cell.parse().map_err(|_| {
                bad_input!("`mass` is obs[`{mass}`], which holds `{cell}`; name a column of numbers")
            })
        };
        table.masses = Some(column(&observations, mass, rows)?.iter().map(number).collect::<Result<_>>()?);
    }
    Ok(())
}

/// The cells of a data frame's column: a dataset, or a group of codes and categories, or of values and a mask.
fn column(frame: &Group, name: &str, count: usize) -> Result<Vec<String>> {
    if !frame.link_exists(name) {
        let known = frame.member_names().unwrap_or_default();
        let remedy =
            words::suggest(name, known.iter().map(String::as_str).filter(|name| !name.starts_with('_')));
        return Err(bad_input!("{} has no column `{name}`; {remedy}", frame.name()));
    }
    let part = |part: &str| texts(&*frame.dataset(part).ok()?);
    let coded = |codes: &str, categories: &str| {
        let categories = part(categories)?;
        let category = |code: String| {
            code.parse().ok().and_then(|code: usize| categories.get(code).cloned()).unwrap_or("NaN".into())
        };
        Some(part(codes)?.into_iter().map(category).collect::<Vec<_>>())
    };
    let masked = || {
        let pairs = part(&format!("{name}/values"))?.into_iter().zip(part(&format!("{name}/mask"))?);
        Some(pairs.map(|(value, is_missing)| if is_missing == "1" { "NaN".into() } else { value }).collect())
    };
    let cells = coded(&format!("{name}/codes"), &format!("{name}/categories"))
        .or_else(|| coded(name, &format!("__categories/{name}")))
        .or_else(masked)
        .or_else(|| part(name));
    cells
        .filter(|cells| cells.len() == count)
        .ok_or_else(|| damaged(format!("{}/{name} is no column of {count} cells", frame.name())))
}

/// The values of a dataset or an attribute, as text.
pub fn texts(stored: &Container) -> Option<Vec<String>> {
    fn spelt<T: hdf5::H5Type + ToString>(stored: &Container) -> Option<Vec<String>> {
        Some(stored.read_raw::<T>().ok()?.iter().map(T::to_string).collect())
    }
    memory::require(300.0 * stored.size() as f64, "").ok()?;
    if stored.dtype().is_ok_and(|dtype| dtype.is::<bool>()) {
        return Some(
            stored.read_raw::<bool>().ok()?.into_iter().map(|flag| u8::from(flag).to_string()).collect(),
        );
    }
    spelt::<f64>(stored)
        .or_else(|| spelt::<VarLenUnicode>(stored))
        .or_else(|| spelt::<VarLenAscii>(stored))
        .or_else(|| spelt::<FixedAscii<256>>(stored))
}
