//! HDF5 dimension scales, by which xarray and netCDF know a dataset's axes.
//!
//! The attributes are those of the HDF Group's Dimension Scale Specification. Its own library for them, `hdf5_hl`, is missing
//! from many systems.

use super::h5;
use hdf5::types::{FixedAscii, TypeDescriptor, VarLenArray, VarLenUnicode};
use hdf5::{Dataset, Datatype, Group, H5Type, ObjectReference1};

/// One axis of a dataset that a scale serves.
#[derive(Clone, Copy, H5Type)]
#[repr(C)]
struct Use {
    dataset: ObjectReference1,
    dimension: i32,
}

/// Gives each axis that these datasets name in `axes` a scale in `group`. `columns` are the coordinates' names, or none.
pub fn attach(group: &Group, datasets: &[Dataset], columns: &[String]) -> hdf5::Result<()> {
    let mut scales = std::collections::BTreeMap::<String, Vec<Use>>::new();
    for dataset in datasets.iter().filter(|dataset| !dataset.is_scalar()) {
        let axes = h5::read_names(dataset, "axes")?.into_iter().zip(dataset.shape());
        let names = axes.map(|(axis, length)| scale_for(group, &axis, length, columns));
        let names = names.collect::<hdf5::Result<Vec<_>>>()?;
        if group.dataset(&names[0])?.name() == dataset.name() {
            scales.entry(names[0].clone()).or_default();
            continue;
        }
        let (own, mut lists) = (group.reference(&dataset.name())?, Vec::new());
        for (name, dimension) in names.into_iter().zip(0..) {
            lists.push(VarLenArray::from_slice(&[group.reference::<ObjectReference1>(&name)?]));
            scales.entry(name).or_default().push(Use { dataset: own, dimension });
        }
        dataset.new_attr_builder().with_data(&lists).create("DIMENSION_LIST")?;
    }
    for (name, uses) in scales {
        let scale = group.dataset(&name)?;
        terminated_text(&scale, "CLASS", "DIMENSION_SCALE")?;
        terminated_text(&scale, "NAME", &name)?;
        if !uses.is_empty() {
            scale.new_attr_builder().with_data(&uses).create("REFERENCE_LIST")?;
        }
    }
    Ok(())
}

/// Whether `attach` made it.
pub fn is_made(dataset: &Dataset) -> bool {
    dataset.attr("CLASS").is_ok() && !dataset.name().ends_with("/time")
}

/// The name of the scale, which is made if need be. Axes of one name and several lengths get numbers.
fn scale_for(group: &Group, axis: &str, length: usize, columns: &[String]) -> hdf5::Result<String> {
    let mut names = (1..).map(|count| if count == 1 { axis.to_string() } else { format!("{axis}_{count}") });
    let fits = |name: &String| {
        group.dataset(name).is_ok_and(|known| {
            known.shape() == [length] && h5::read_text(&known, "axes").is_ok_and(|own| own == *name)
        })
    };
    let name = names.find(|name| !group.link_exists(name) || fits(name)).expect("there is no end to them");
    if group.link_exists(&name) {
        return Ok(name);
    }
    if axis == "coordinate" && columns.len() == length {
        let labels = columns.iter().map(|column| h5::unicode(column));
        h5::dataset(
            group,
            &name,
            &[length],
            &[&name],
            &labels.collect::<hdf5::Result<Vec<VarLenUnicode>>>()?,
        )?;
    } else {
        let numbers = Vec::from_iter((i32::from(axis == "epoch")..).take(length));
        h5::dataset(group, &name, &[length], &[&name], &numbers)?;
    }
    Ok(name)
}

/// HDF5 knows a scale only by text that ends in a zero, and the crate pads its text instead.
fn terminated_text(dataset: &Dataset, name: &str, text: &str) -> hdf5::Result<()> {
    let kind = Datatype::from_descriptor(&TypeDescriptor::FixedAscii(text.len() + 1))?;
    // SAFETY: `kind` is an open type of text that is ours alone, and the library's lock is held.
    hdf5::h5check(hdf5::sync::sync(|| unsafe {
        hdf5_sys::h5t::H5Tset_strpad(kind.id(), hdf5_sys::h5t::H5T_str_t::H5T_STR_NULLTERM)
    }))?;
    let value = FixedAscii::<32>::from_ascii(text).map_err(|error| error.to_string())?;
    dataset.new_attr_builder().empty_as(&kind).create(name)?.write_scalar(&value)
}
