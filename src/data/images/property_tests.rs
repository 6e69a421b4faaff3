use super::{Format, ImageSet, Source, Split};
use crate::base::testing::{Dice, for_all};
use crate::data::testing::{Folder, assert_refused, gzip};
use std::fs;

const FACES: usize = 6;
const ATTRIBUTES: [&str; 4] = ["5_o_Clock_Shadow", "Bald", "Male", "Young"];
const TABLES: [&str; 2] = ["list_attr_celeba.txt", "list_eval_partition.txt"];
const TABLE_WORDS: [&str; 16] = [
    " ",
    ",",
    ";",
    "\"",
    "\n",
    "\r",
    "1",
    "-1",
    "2",
    "Male",
    "image_id",
    "000001.jpg",
    ".png",
    "#",
    "sep=",
    "\u{a0}",
];

/// CelebA's folder without its tables. The images are never decoded.
fn faces() -> Folder {
    let folder = Folder::new();
    fs::create_dir(folder.join("img_align_celeba")).unwrap();
    (0..FACES)
        .for_each(|face| fs::write(folder.join(&format!("img_align_celeba/{face:06}.jpg")), "").unwrap());
    folder
}

fn members(set: &ImageSet) -> Vec<(String, Split)> {
    (0..set.len()).map(|index| (set.name(index), set.members[index].1)).collect()
}

/// The two tables, line by line, and the faces in them that have an attribute or lack it.
struct Tables {
    lines: [Vec<String>; 2],
    end: &'static str,
    attribute: (String, bool),
    chosen: Vec<(String, Split)>,
}

impl Tables {
    fn any(dice: &mut Dice) -> Self {
        let (separator, is_official) = (dice.pick(&[" ", "  ", "\t", ",", ";"]), dice.one_in(2));
        let (column, wanted, names) = (dice.within(0..4), dice.one_in(2), ATTRIBUTES.join(separator));
        let mut lines = match is_official {
            true => [vec![FACES.to_string(), names], Vec::new()],
            false => {
                [vec![format!("image_id{separator}{names}")], vec![format!("image_id{separator}partition")]]
            }
        };
        let mut chosen = Vec::new();
        for face in 0..FACES {
            let (name, split) = (format!("{face:06}.jpg"), dice.within(0..3));
            let mut signs = ATTRIBUTES.map(|_| dice.one_in(2));
            if face == 0 || signs[column] == wanted {
                signs[column] = wanted;
                chosen.push((name.clone(), [Split::Train, Split::Validation, Split::Test][split]));
            }
            let signs = signs.map(|sign| if sign { "1" } else { "-1" }).join(separator);
            lines[0].push(format!("{name}{separator}{signs}"));
            lines[1].push(format!("{name}{separator}{split}"));
        }
        Self {
            lines,
            end: dice.pick(&["\n", "\r\n", "\r"]),
            attribute: (ATTRIBUTES[column].into(), wanted),
            chosen,
        }
    }

    fn write(&self, dice: &mut Dice, folder: &Folder) -> Source {
        let texts = self.lines.each_ref().map(|lines| lines.join(self.end));
        TABLES.iter().zip(&texts).for_each(|(name, text)| dice.write(folder.join(name), text));
        dice.note(texts.join("\n\n"));
        Source::CelebA { folder: folder.join(""), attribute: Some(self.attribute.clone()) }
    }
}

#[test]
fn celeba_tables_of_any_dialect_read_back() {
    let folder = faces();
    for_all(200, |dice| {
        let tables = Tables::any(dice);
        assert_eq!(members(&ImageSet::open(&tables.write(dice, &folder)).unwrap()), tables.chosen);
    });
}

#[test]
fn celeba_tables_with_a_stray_name_or_row_choose_no_other_faces() {
    let folder = faces();
    for_all(500, |dice| {
        let (mut tables, other) = (Tables::any(dice), Tables::any(dice));
        let table = dice.within(0..2);
        let lines = &mut tables.lines[table];
        let at = dice.within(0..lines.len());
        match dice.within(0..4) {
            0 => lines[at] += " Remark",
            1 => drop(lines.remove(at)),
            2 => lines.insert(at, String::new()),
            _ => lines.push(other.lines[table].last().unwrap().replace(".jpg", dice.pick(&[".jpg", ".png"]))),
        }
        let outcome = ImageSet::open(&tables.write(dice, &folder));
        if let Some(set) = dice.value_or_refusal(outcome, "list_") {
            assert_eq!(members(&set), tables.chosen);
        }
    });
}

#[test]
fn any_celeba_tables_give_distinct_faces_or_a_refusal() {
    let folder = faces();
    for_all(1000, |dice| {
        let (tables, table) = (Tables::any(dice), dice.within(0..2));
        let attribute = Some(tables.attribute.clone()).filter(|_| table == 0 || dice.one_in(2));
        tables.write(dice, &folder);
        let bytes = dice.mutate(tables.lines[table].join(tables.end), &TABLE_WORDS);
        dice.write(folder.join(TABLES[table]), bytes);
        let outcome = ImageSet::open(&Source::CelebA { folder: folder.join(""), attribute });
        if let Some(set) = dice.value_or_refusal(outcome, &folder.path("")) {
            let names: std::collections::HashSet<_> = (0..set.len()).map(|index| set.name(index)).collect();
            assert_eq!(names.len(), set.len());
        }
    });
}

#[test]
fn untidy_celeba_tables_read_and_inconsistent_ones_are_refused() {
    let folder = faces();
    let open = |attributes: &str, partition: &str| {
        fs::write(folder.join(TABLES[0]), attributes).unwrap();
        fs::write(folder.join(TABLES[1]), partition).unwrap();
        ImageSet::open(&Source::CelebA { folder: folder.join(""), attribute: Some(("Male".into(), true)) })
    };
    let (names, rows) = ("5_o_Clock_Shadow Male", "000000.jpg 1 -1\n000001.jpg -1 1\n");
    let (official, partition) = (format!("2\n{names}\n{rows}"), "000000.jpg 0\n000001.jpg 2\n");
    for attributes in [
        official.replace('\n', "\r"),
        official.replace(' ', "\u{a0}"),
        format!("2\nFile {names}\n{rows}"),
        format!("sep=;\nimage_id {names}\n{rows}").replace(' ', ";"),
    ] {
        assert_eq!(members(&open(&attributes, partition).unwrap()), [("000001.jpg".into(), Split::Test)]);
    }
    assert_refused(open(&format!("2\n{names} Stray\n{rows}"), partition), &["line 3", "3 values"]);
    assert_refused(open(&format!("{official}000000.jpg 1 1"), partition), &["line 5", "second time"]);
    assert_refused(open(&official, &format!("{partition}000001.png 0")), &["line 3", "second time"]);
}

const IDX_FILES: [&str; 2] = ["x-images-idx3-ubyte", "x-labels-idx1-ubyte"];

fn idx(shape: &[usize], values: &[u8]) -> Vec<u8> {
    let lengths = shape.iter().flat_map(|&length| (length as u32).to_be_bytes());
    [&[0, 0, 8, shape.len() as u8], &Vec::from_iter(lengths)[..], values].concat()
}

/// The shapes and the values of images and of their labels.
fn any_idx(dice: &mut Dice) -> [(Vec<usize>, Vec<u8>); 2] {
    let mut shape = dice.list(3..4, |dice| dice.within(1..5));
    shape.extend(dice.pick(&[None, Some(1), Some(3)]));
    let pixels = (0..shape.iter().product()).map(|_: usize| dice.bits() as u8).collect();
    let labels = (vec![shape[0]], (0..shape[0]).map(|_| dice.pick(&[7, 8])).collect());
    [(shape, pixels), labels]
}

#[test]
fn idx_files_read_back() {
    let folder = Folder::new();
    for_all(200, |dice| {
        let arrays = any_idx(dice);
        for (name, (shape, values)) in IDX_FILES.iter().zip(&arrays) {
            let bytes = if dice.one_in(4) { gzip(&idx(shape, values)) } else { idx(shape, values) };
            dice.write(folder.join(name), bytes);
        }
        let [(shape, pixels), (_, labels)] = arrays;
        let set =
            ImageSet::open(&Source::Idx { path: folder.join(IDX_FILES[0]), label: Some(labels[0]) }).unwrap();
        let format =
            Format { height: shape[1], width: shape[2], channels: *shape.get(3).unwrap_or(&1), crop: None };
        let chosen =
            pixels.chunks(pixels.len() / shape[0]).zip(&labels).filter(|(_, label)| **label == labels[0]);
        let expected: Vec<u8> = chosen.flat_map(|(image, _)| image.to_vec()).collect();
        assert_eq!(set.read(&Vec::from_iter(0..set.len()), format).unwrap().pixels, expected);
    });
}

#[test]
fn any_idx_files_give_images_or_a_refusal() {
    let folder = Folder::new();
    for_all(1000, |dice| {
        let (mut arrays, spoilt) = (any_idx(dice), dice.within(0..2));
        let label = (spoilt == 1 || dice.one_in(2)).then_some(arrays[1].1[0]);
        dice.write(folder.join(IDX_FILES[1 - spoilt]), idx(&arrays[1 - spoilt].0, &arrays[1 - spoilt].1));
        let (shape, values) = &mut arrays[spoilt];
        let words = ["\0", "\x01", "\x03", "\0\0\x08\x04"];
        let bytes = match dice.within(0..8) {
            0 => dice.mutate(gzip(&idx(shape, values)), &words),
            1 => gzip(&dice.mutate(idx(shape, values), &words)),
            2..5 => dice.mutate(idx(shape, values), &words),
            _ => {
                shape.iter_mut().for_each(|length| {
                    let edge = dice.edge() as usize;
                    *length = dice.pick(&[*length, edge]);
                });
                idx(shape, values)
            }
        };
        dice.write(folder.join(IDX_FILES[spoilt]), bytes);
        let outcome = ImageSet::open(&Source::Idx { path: folder.join(IDX_FILES[0]), label });
        if let Some(set) = dice.value_or_refusal(outcome, IDX_FILES[0]) {
            let batch = set.read(&[set.len() - 1], Format { height: 2, width: 3, channels: 1, crop: None });
            assert_eq!(batch.unwrap().pixels.len(), 6);
        }
    });
}

#[test]
fn idx_headers_get_no_memory_for_bytes_that_are_absent() {
    let folder = Folder::new();
    for_all(1, |dice| {
        let open = |label| ImageSet::open(&Source::Idx { path: folder.join(IDX_FILES[0]), label });
        dice.write(folder.join(IDX_FILES[0]), idx(&[1, 7000, 7000], &[1]));
        dice.write(folder.join(IDX_FILES[1]), idx(&[1 << 27], &[7]));
        assert_refused(open(None), &[IDX_FILES[0], "shorter than its header says"]);
        assert_refused(open(Some(7)), &[IDX_FILES[1], "shorter than its header says"]);
    });
}
