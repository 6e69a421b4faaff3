//! A series for ParaView: a list of times in a .pvd file, and the players at each time in a .vtu file.

use super::trajectories::Trajectories;
use crate::base::{Array, Result, bad_input, files};
use crate::report::plot::escape;
use base64::Engine;
use std::path::Path;

/// VTK's kind of cell for a single point.
const VERTEX: u8 = 1;
const BYTE_ORDER: &str = if cfg!(target_endian = "big") { "BigEndian" } else { "LittleEndian" };

pub fn write(populations: &[Trajectories], coordinates: &[usize], path: &Path) -> Result<()> {
    let shown = populations.iter().map(|paths| shown(paths.states.shape[2], coordinates));
    let shown = shown.collect::<Result<Vec<_>>>()?;
    let name = format!("{}_files", path.file_stem().unwrap_or_default().to_string_lossy());
    let (folder, mut list) = (path.with_file_name(&name), String::new());
    files::create_folder(&folder)?;
    for (part, (paths, shown)) in populations.iter().zip(shown).enumerate() {
        let label = paths.population.as_deref().unwrap_or("players");
        for (node, time) in paths.times.iter().enumerate() {
            let file = format!("{label}_{node:06}.vtu");
            files::replace_with_bytes(&folder.join(&file), players(paths, node, &shown).as_bytes())?;
            let file = escape(&format!("{name}/{file}"));
            list += &format!(
                "<DataSet timestep=\"{time:?}\" part=\"{part}\" name=\"{label}\" file=\"{file}\"/>\n"
            );
        }
    }
    files::replace_with_bytes(path, document("Collection", &list).as_bytes())
}

fn shown(dimension: usize, asked: &[usize]) -> Result<Vec<usize>> {
    match asked {
        [] if dimension <= 3 => Ok((0..dimension).collect()),
        _ if (1..=3).contains(&asked.len()) && asked.iter().all(|&index| index < dimension) => {
            Ok(asked.to_vec())
        }
        _ => Err(bad_input!(
            "ParaView shows up to three coordinates, and this game has {dimension}; choose them from 0 to {}, as in --coordinates 0,1",
            dimension - 1
        )),
    }
}

fn players(paths: &Trajectories, node: usize, shown: &[usize]) -> String {
    let (count, states) = (paths.states.rows(), paths.states.at_node(node));
    let indices = |first: i64| Vec::from_iter((first..).take(count));
    let mut data = array("particle", "Int64", 1, &indices(0));
    data += &match paths.controls.as_ref().map(|controls| controls.at_node(node)) {
        // ParaView draws arrows only for vectors of three.
        Some(controls) if controls.shape == states.shape => {
            array("control", "Float32", 3, &in_space(&controls, shown))
        }
        Some(controls) => array("control", "Float32", controls.width(), &controls.values),
        None => String::new(),
    };
    let points = array("position", "Float32", 3, &in_space(&states, shown));
    let cells = [
        array("connectivity", "Int64", 1, &indices(0)),
        array("offsets", "Int64", 1, &indices(1)),
        array("types", "UInt8", 1, &vec![VERTEX; count]),
    ]
    .concat();
    document(
        "UnstructuredGrid",
        &format!(
            "<Piece NumberOfPoints=\"{count}\" NumberOfCells=\"{count}\">\n<PointData>\n{data}</PointData>\n\
         <Points>\n{points}</Points>\n<Cells>\n{cells}</Cells>\n</Piece>\n"
        ),
    )
}

fn in_space(points: &Array, shown: &[usize]) -> Vec<f32> {
    let point =
        |row: usize| [0, 1, 2].map(|axis| shown.get(axis).map_or(0.0, |&index| points.row(row)[index]));
    (0..points.rows()).flat_map(point).collect()
}

/// The values follow the number of their bytes, and both are in base 64.
fn array<T: bytemuck::Pod>(name: &str, kind: &str, width: usize, values: &[T]) -> String {
    let bytes = [&(size_of_val(values) as u64).to_ne_bytes(), bytemuck::cast_slice(values)].concat();
    format!(
        "<DataArray Name=\"{name}\" type=\"{kind}\" NumberOfComponents=\"{width}\" format=\"binary\">{}</DataArray>\n",
        base64::engine::general_purpose::STANDARD.encode(bytes)
    )
}

fn document(kind: &str, body: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<VTKFile type=\"{kind}\" version=\"1.0\" byte_order=\"{BYTE_ORDER}\" header_type=\"UInt64\">\n\
         <{kind}>\n{body}</{kind}>\n</VTKFile>\n"
    )
}
