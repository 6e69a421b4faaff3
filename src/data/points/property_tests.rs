use super::{Column, Label, Missing, ReadOptions, read_array};
use crate::base::Array;
use crate::base::testing::{Dice, for_all};
use crate::data::testing::{Folder, assert_refused, gzip, zip};
use crate::data::testing::{read, write};

const TEXT_WORDS: [&str; 40] = [
    ",",
    ";",
    "\t",
    " ",
    "|",
    "\n",
    "\r",
    "\r\n",
    "\"",
    "\"\"",
    "#",
    " # ",
    "%",
    "//",
    "sep=",
    "sep=;\n",
    "# name: ",
    "0",
    "1",
    "1,234",
    "0.5",
    ".",
    "-",
    "+100",
    "e",
    "D",
    "NaN",
    "NA",
    "#N/A",
    "x",
    "id",
    "Unnamed: 0",
    "(m)",
    "\u{feff}",
    "\u{a0}",
    "\u{2212}",
    "\u{3000}",
    "\x1a",
    "'",
    "é",
];
const NUMPY_WORDS: [&str; 14] =
    ["(", ")", ",", "'", "True", "False", "'shape':", "'descr':", "f16", "i1", "O", "L", "1,", "0,"];

fn any_points(dice: &mut Dice) -> Array {
    let shape = [dice.within(1..14), dice.within(1..6)];
    Array::new(shape, dice.floats(shape[0] * shape[1]))
}

fn bits(array: &Array) -> (&[usize], &[u32]) {
    (&array.shape, bytemuck::cast_slice(&array.values))
}

fn any_options(dice: &mut Dice) -> ReadOptions {
    let mut flag = || dice.one_in(5).then(|| dice.one_in(2));
    let (transpose, header, has_commas) = (flag(), flag(), flag());
    let list = dice.text(4, &["0", "1", "x0", "x1", ",", ",", "..", "9"]);
    let columns = dice.one_in(5).then(|| Column::parse_list(&list));
    ReadOptions {
        columns,
        transpose,
        header,
        decimal: has_commas.map(|commas| if commas { ',' } else { '.' }),
        rows: dice.one_in(8).then_some(Label { column: Column::Index(0), values: list }),
        missing: if dice.one_in(5) { Missing::Drop } else { Missing::Refuse },
    }
}

fn check_any_file(dice: &mut Dice, path: &str, bytes: &[u8]) {
    dice.write(path, bytes);
    let (options, reader) = (any_options(dice), dice.pick(&[read, read_array]));
    if let Some(array) = dice.value_or_refusal(reader(path, &options), path) {
        assert!(!array.values.is_empty() && array.values.iter().all(|value| value.is_finite()));
    }
}

/// Points as some program or person writes them.
struct Sheet {
    points: Array,
    /// The lines above the rows.
    top: Vec<String>,
    rows: Vec<Vec<String>>,
    separator: &'static str,
}

impl Sheet {
    fn any(dice: &mut Dice) -> Self {
        let (points, separator) = (any_points(dice), dice.pick(&[",", ", ", ";", "\t", " ", "   ", "|"]));
        let (decimal, spelling) = (dice.pick(&[".", ".", ","]), dice.within(0..4));
        let quote = if dice.one_in(6) || separator.contains(decimal) { "\"" } else { "" };
        let cell = |value: &f32| {
            let digits = match spelling {
                0 => format!("{value}"),
                1 => format!("{value:?}"),
                2 => format!("{value:+.9E}"),
                _ => format!("{value:.9e}").replace('e', "D"),
            };
            format!("{quote}{}{quote}", digits.replace('.', decimal))
        };
        let mut rows =
            Vec::from_iter((0..points.rows()).map(|row| Vec::from_iter(points.row(row).iter().map(cell))));
        let mut top = dice.list(0..2, |dice| dice.pick(&["", "% made on 1 May 2024, 12:00"]).to_string());
        if dice.one_in(2) {
            let mut names =
                Vec::from_iter((0..points.width()).map(|column| format!("{quote}x{column}{quote}")));
            if dice.one_in(3) {
                names.insert(0, "\"\"".into());
                rows.iter_mut().enumerate().for_each(|(index, row)| row.insert(0, index.to_string()));
            }
            top.push(names.join(separator));
        }
        Self { points, top, rows, separator }
    }

    fn text(&self, dice: &mut Dice) -> String {
        let end = dice.pick(&["\n", "\r\n", "\r"]);
        let rows = self.rows.iter().map(|cells| cells.join(self.separator));
        Vec::from_iter(self.top.iter().cloned().chain(rows)).join(end) + dice.pick(&["", end])
    }
}

fn encode(dice: &mut Dice, text: &str) -> Vec<u8> {
    let marked = || [0xfeff].into_iter().chain(text.encode_utf16());
    match dice.within(0..16) {
        0 => marked().flat_map(u16::to_le_bytes).collect(),
        1 => marked().flat_map(u16::to_be_bytes).collect(),
        2 => format!("\u{feff}{text}").into(),
        3 => gzip(text.as_bytes()),
        _ => text.into(),
    }
}

#[test]
fn written_points_read_back_in_every_form() {
    let folder = Folder::new();
    for_all(100, |dice| {
        let (points, path) =
            (any_points(dice), folder.path(dice.pick(&["p.npy", "p.npz", "p.csv", "p.tsv", "p.txt"])));
        write(&path, &points).unwrap();
        dice.note(std::fs::read(&path).unwrap());
        assert_eq!(bits(&read_array(&path, &ReadOptions::default()).unwrap()), bits(&points));
    });
}

#[test]
fn text_of_any_dialect_reads_back_or_asks_for_an_option() {
    let folder = Folder::new();
    let path = folder.path("p.csv");
    for_all(2000, |dice| {
        let sheet = Sheet::any(dice);
        let text = sheet.text(dice);
        let bytes = encode(dice, &text);
        dice.write(&path, bytes);
        let outcome = read_array(&path, &ReadOptions::default());
        let option = if outcome.as_ref().is_err_and(|e| e.to_string().contains("`header`")) {
            "`header`"
        } else {
            "`decimal`"
        };
        if let Some(array) = dice.value_or_refusal(outcome, option) {
            assert_eq!(array, sheet.points, "{text}");
        }
    });
}

#[test]
fn text_with_a_spoilt_cell_is_refused() {
    let folder = Folder::new();
    let path = folder.path("p.csv");
    for_all(1000, |dice| {
        let mut sheet = Sheet::any(dice);
        // A first row of words is a header, and in a very short table the damage may be the majority.
        if sheet.rows.len() >= 6 {
            let (row, from_end) = (dice.within(1..sheet.rows.len()), dice.within(0..sheet.points.width()));
            *sheet.rows[row].iter_mut().nth_back(from_end).unwrap() =
                dice.pick(&["NA", "nan", "1.5x", "1e99", "oops"]).into();
            let text = sheet.text(dice);
            dice.write(&path, text);
            let refusal = read_array(&path, &ReadOptions::default()).unwrap_err();
            assert!(refusal.to_string().contains("line "), "{refusal}");
        }
    });
}

#[test]
fn any_text_gives_points_or_a_refusal() {
    let folder = Folder::new();
    for_all(4000, |dice| {
        let text = if dice.one_in(3) { dice.text(24, &TEXT_WORDS) } else { Sheet::any(dice).text(dice) };
        let bytes = if dice.one_in(4) {
            let bytes = encode(dice, &text);
            dice.mutate(bytes, &TEXT_WORDS)
        } else {
            let text = dice.mutate_text(&text, &TEXT_WORDS);
            encode(dice, &text)
        };
        check_any_file(dice, &folder.path("p.csv"), &bytes);
    });
}

/// An array of any type, byte order and layout, with its header and its bytes.
fn any_numpy(dice: &mut Dice) -> (Array, String, Vec<u8>) {
    let shape = dice.list(0..4, |dice| dice.within(1..5));
    let code = dice.pick(&["f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]);
    let (order, is_fortran, count) = (dice.pick(&['<', '>']), dice.one_in(2), shape.iter().product());
    let least = if code.starts_with('u') { 0.0 } else { -128.0 };
    let array = Array::new(shape.clone(), (0..count).map(|_| least + dice.within(0..256) as f32).collect());
    let indices = |mut position: usize| {
        Vec::from_iter(shape.iter().rev().map(|length| {
            let index = position % length;
            position /= length;
            index
        }))
    };
    let mut positions = Vec::from_iter(0..count);
    if is_fortran {
        positions.sort_by_key(|&position| indices(position));
    }
    let stored = positions.into_iter().flat_map(|position| {
        let value = array.values[position];
        let mut bytes = match code {
            "f2" => half::f16::from_f32(value).to_le_bytes().to_vec(),
            "f4" => value.to_le_bytes().to_vec(),
            "f8" => f64::from(value).to_le_bytes().to_vec(),
            _ => (value as i64).to_le_bytes()[..code[1..].parse().unwrap()].to_vec(),
        };
        if order == '>' {
            bytes.reverse();
        }
        bytes
    });
    let (data, lengths) =
        (stored.collect(), Vec::from_iter(shape.iter().map(|length| format!("{length}, "))).concat());
    let fortran = if is_fortran { "True" } else { "False" };
    (
        array,
        format!("{{'descr': '{order}{code}', 'fortran_order': {fortran}, 'shape': ({lengths}), }}\n"),
        data,
    )
}

fn npy(version: u8, header: &[u8], data: &[u8]) -> Vec<u8> {
    let length = (header.len() as u32).to_le_bytes();
    [b"\x93NUMPY", &[version, 0][..], &length[..if version == 1 { 2 } else { 4 }], header, data].concat()
}

#[test]
fn numpy_arrays_of_any_type_and_layout_read_back() {
    let folder = Folder::new();
    let path = folder.path("p");
    for_all(500, |dice| {
        let (array, header, data) = any_numpy(dice);
        let file = npy(dice.pick(&[1, 2, 3]), header.as_bytes(), &data);
        let file = if dice.one_in(3) { zip(&[("x.npy", file)], dice.one_in(2)) } else { file };
        dice.write(&path, file);
        assert_eq!(read_array(&path, &ReadOptions::default()), Ok(array));
    });
}

#[test]
fn any_numpy_file_gives_an_array_or_a_refusal() {
    let folder = Folder::new();
    for_all(2000, |dice| {
        let ((_, header, data), version) = (any_numpy(dice), dice.pick(&[1, 2]));
        let whole = npy(version, header.as_bytes(), &data);
        let file = match dice.within(0..4) {
            0 => dice.mutate(whole, &NUMPY_WORDS),
            1 => {
                let archive = zip(&[("x.npy", whole)], dice.one_in(4));
                dice.mutate(archive, &["PK\x01\x02", "PK\x05\x06", "PK\x06\x06", "\x01\0\x10\0", ".npy"])
            }
            2 => zip(&[("x.npy", dice.mutate(whole, &NUMPY_WORDS))], false),
            _ => npy(version, &dice.mutate(header, &NUMPY_WORDS), &data),
        };
        check_any_file(dice, &folder.path("p.npy"), &file);
    });
}

/// An archive whose directory and whose array's header agree on `count` bytes, which are not there.
fn hollow_archive(count: u32, is_packed: bool) -> Vec<u8> {
    let header = format!("{{'descr': '|u1', 'fortran_order': False, 'shape': ({count},)}}");
    let member = npy(1, header.as_bytes(), &[]);
    let size = (member.len() as u32).saturating_add(count);
    let mut archive = zip(&[("x.npy", member)], is_packed);
    let directory = archive.windows(4).rposition(|word| word == b"PK\x01\x02").unwrap();
    archive[directory + 24..][..4].copy_from_slice(&size.to_le_bytes());
    archive
}

#[test]
fn numpy_archives_get_no_memory_for_values_that_they_lack() {
    let folder = Folder::new();
    let path = folder.path("p.npz");
    for_all(1, |dice| {
        for is_packed in [false, true] {
            dice.write(&path, hollow_archive(1 << 25, is_packed));
            assert_refused(read_array(&path, &ReadOptions::default()), &[&path, "needs 33.6 MB"]);
        }
    });
}

#[test]
fn an_unknown_order_is_not_taken_for_c_order() {
    let folder = Folder::new();
    let header = b"{'descr': '|u1', 'fortran_order': true, 'shape': (2, 2)}";
    std::fs::write(folder.join("p.npy"), npy(1, header, &[1, 2, 3, 4])).unwrap();
    assert_refused(read(&folder.path("p.npy"), &ReadOptions::default()), &["header is malformed"]);
}

/// Work that grew with the square of the width would count as a hang.
#[test]
fn very_wide_text_is_read_or_refused() {
    let folder = Folder::new();
    let path = folder.path("p.csv");
    for_all(1, |_| {
        std::fs::write(&path, format!("{}1.5\n", ",".repeat(200_000)).repeat(2)).unwrap();
        assert_eq!(read(&path, &ReadOptions::default()), Ok(Array::new([2, 1], vec![1.5; 2])));
        std::fs::write(&path, format!("{}1.5\n", "a,".repeat(200_000)).repeat(2)).unwrap();
        assert_refused(read_array(&path, &ReadOptions::default()), &["line 1", "\"200000\""]);
    });
}

#[test]
fn any_matlab_or_matrix_market_file_gives_an_array_or_a_refusal() {
    let folder = Folder::new().python(
        r#"
import scipy.io, scipy.sparse
x = np.arange(12).reshape(4, 3) % 5 / 4
for name, matrix in [("dense", x), ("sparse", scipy.sparse.csc_matrix(x))]:
    scipy.io.savemat(f"whole_{name}.mat", {"s": "text", "x": matrix})
    scipy.io.savemat(f"whole_packed_{name}.mat", {"x": matrix}, do_compression=True)
    scipy.io.mmwrite(f"whole_{name}.mtx", matrix)
    scipy.io.mmwrite(f"whole_symmetric_{name}.mtx", matrix.T @ matrix, symmetry="symmetric")
"#,
    );
    let mut names = folder.names("whole");
    names.sort();
    let files: Vec<Vec<u8>> = names.iter().map(|name| std::fs::read(folder.join(name)).unwrap()).collect();
    for_all(2000, |dice| {
        let whole = dice.pick(&files);
        let file =
            dice.mutate(whole, &["\x0e\0\0\0", "\x0f\0\0\0", "\x09\0\0\0", "MI", " pattern", "skew-", "\n"]);
        // A sparse matrix may truly be vast, and its dense form is then no fault of the reader's.
        let is_vast = String::from_utf8_lossy(&file)
            .split(|c: char| !c.is_ascii_digit())
            .any(|digits| (4..12).contains(&digits.len()));
        if !is_vast || !file.starts_with(b"%") {
            check_any_file(dice, &folder.path("p.mat"), &file);
        }
    });
}
