use super::{Wanted, Weights};
use crate::base::Array;
use crate::base::testing::{Dice, for_all};
use crate::data::testing::{Folder, assert_refused, zip};
use serde_json::json;

const WANTED: Wanted = Wanted { what: "the test weights", publisher: "their authors" };
const JSON_WORDS: [&str; 10] = ["{", "}", "[", "]", ",", "\"", "0,", "null", "F8_E4M3", "\"__metadata__\":"];
const PICKLE_WORDS: [&[u8]; 22] = [
    b"(",
    b")",
    b"]",
    b"}",
    b"t",
    b"a",
    b"e",
    b"s",
    b"u",
    b"R",
    b"Q",
    b"b",
    b"N",
    b".",
    b"\x81",
    b"\x85",
    b"\x86",
    b"q\x01",
    b"h\x01",
    b"K\0",
    b"J\xff\xff\xff\x7f",
    b"ccollections\nOrderedDict\n",
];

struct Stored {
    name: String,
    array: Array,
    /// As safetensors and PyTorch call it.
    kind: [&'static str; 2],
    bytes: Vec<u8>,
}

fn any_tensors(dice: &mut Dice) -> Vec<Stored> {
    let kinds = [["F16", "Half"], ["BF16", "BFloat16"], ["F32", "Float"], ["F64", "Double"], ["I64", "Long"]];
    let tensors = (0..dice.within(1..4)).map(|index| {
        let (shape, kind) = (dice.list(0..4, |dice| dice.within(1..4)), dice.pick(&kinds));
        let values =
            Vec::from_iter((0..shape.iter().product()).map(|_: usize| dice.within(0..200) as f32 - 99.0));
        let bytes = values.iter().flat_map(|&value| match kind[0] {
            "F16" => half::f16::from_f32(value).to_le_bytes().to_vec(),
            "BF16" => half::bf16::from_f32(value).to_le_bytes().to_vec(),
            "F32" => value.to_le_bytes().to_vec(),
            "F64" => f64::from(value).to_le_bytes().to_vec(),
            _ => (value as i64).to_le_bytes().to_vec(),
        });
        Stored {
            name: format!("layer{index}.weight"),
            bytes: bytes.collect(),
            array: Array::new(shape, values),
            kind,
        }
    });
    tensors.collect()
}

fn safetensors_header(tensors: &[Stored]) -> Vec<u8> {
    let (mut header, mut end) = (json!({}), 0);
    for Stored { name, array, kind, bytes } in tensors {
        header[name] =
            json!({"dtype": kind[0], "shape": array.shape, "data_offsets": [end, end + bytes.len()]});
        end += bytes.len();
    }
    header.to_string().into()
}

fn safetensors(header: &[u8], tensors: &[Stored]) -> Vec<u8> {
    let data = Vec::from_iter(tensors.iter().flat_map(|tensor| tensor.bytes.clone()));
    [&(header.len() as u64).to_le_bytes(), header, &data].concat()
}

fn string(text: &str) -> Vec<u8> {
    [b"X", &(text.len() as u32).to_le_bytes()[..], text.as_bytes()].concat()
}

/// A state dictionary, alone or beside an entry that has to be pruned.
fn pickle(tensors: &[Stored], is_legacy: bool, is_lightning: bool) -> Vec<u8> {
    let numbers = |numbers: &[usize]| Vec::from_iter(numbers.iter().flat_map(|&number| [b'K', number as u8]));
    let mut state = b"ccollections\nOrderedDict\nq\x01)R(".to_vec();
    for (key, Stored { name, array: Array { shape, values }, kind, .. }) in tensors.iter().enumerate() {
        let strides = Vec::from_iter((1..=shape.len()).map(|axis| shape[axis..].iter().product()));
        let parts: [&[u8]; 13] = [
            &string(name),
            b"ctorch._utils\n_rebuild_tensor_v2\n((",
            &string("storage"),
            &format!("ctorch\n{}Storage\n", kind[1]).into_bytes(),
            &string(&key.to_string()),
            &string("cpu"),
            &numbers(&[values.len()]),
            if is_legacy { b"N" } else { b"" },
            b"tQK\0(",
            &numbers(shape),
            b"t(",
            &numbers(&strides),
            b"t\x89h\x01)RtR",
        ];
        state.extend(parts.concat());
    }
    if is_lightning {
        let callbacks = [&string("callbacks")[..], b"}clightning\nCallback\n]K\x01as"].concat();
        [b"\x80\x02}(", &callbacks[..], &string("state_dict"), &state, b"uu."].concat()
    } else {
        [b"\x80\x02", &state[..], b"u."].concat()
    }
}

fn pytorch(pickle: Vec<u8>, tensors: &[Stored], is_legacy: bool) -> Vec<u8> {
    let keys = (0..tensors.len()).map(|key| key.to_string());
    if !is_legacy {
        let mut members = vec![("w/data.pkl".to_string(), pickle), ("w/version".into(), b"3\n".into())];
        members
            .extend(keys.zip(tensors).map(|(key, tensor)| (format!("w/data/{key}"), tensor.bytes.clone())));
        return zip(&members, false);
    }
    let magic = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.\x80\x02M\xe9\x03.\x80\x02}";
    let keys = Vec::from_iter(keys.flat_map(|key| string(&key)));
    let mut file =
        [&magic[..], &string("little_endian"), b"\x88s.", &pickle, b"\x80\x02](", &keys, b"e."].concat();
    for tensor in tensors {
        file.extend((tensor.array.values.len() as u64).to_le_bytes().iter().chain(&tensor.bytes));
    }
    file
}

/// A file of any form, whose description of the tensors has passed through `edit`.
fn any_file(
    dice: &mut Dice,
    tensors: &[Stored],
    edit: impl Fn(&mut Dice, Vec<u8>, &[&[u8]]) -> Vec<u8>,
) -> Vec<u8> {
    if dice.one_in(3) {
        return safetensors(
            &edit(dice, safetensors_header(tensors), &JSON_WORDS.map(str::as_bytes)),
            tensors,
        );
    }
    let is_legacy = dice.one_in(2);
    let pickle = pickle(tensors, is_legacy, dice.one_in(2));
    pytorch(edit(dice, pickle, &PICKLE_WORDS), tensors, is_legacy)
}

#[test]
fn weights_of_any_form_read_back() {
    let folder = Folder::new();
    for_all(200, |dice| {
        let tensors = any_tensors(dice);
        let file = any_file(dice, &tensors, |_, bytes, _| bytes);
        dice.write(folder.join("w.pt"), file);
        let weights = Weights::open(&folder.join("w.pt"), WANTED).unwrap();
        assert!(weights.names().eq(tensors.iter().map(|tensor| &tensor.name)));
        for Stored { name, array, .. } in tensors {
            assert_eq!(weights.read(&name, &array.shape), Ok(array));
        }
    });
}

#[test]
fn any_weight_file_gives_tensors_or_a_refusal() {
    let folder = Folder::new();
    for_all(2000, |dice| {
        let tensors = any_tensors(dice);
        let file = if dice.one_in(2) {
            any_file(dice, &tensors, |dice, bytes, words| dice.mutate(bytes, words))
        } else {
            let whole = any_file(dice, &tensors, |_, bytes, _| bytes);
            dice.mutate(whole, &PICKLE_WORDS)
        };
        dice.write(folder.join("w.pt"), file);
        let Some(weights) = dice.value_or_refusal(Weights::open(&folder.join("w.pt"), WANTED), "w.pt") else {
            return;
        };
        for name in weights.names() {
            // A stride of 0 makes a sound tensor of any size, and networks ask only for the sizes that they need.
            let shape = weights.shape(name).unwrap();
            if shape.iter().map(|&length| length as f64).product::<f64>() < 1e5 {
                dice.value_or_refusal(weights.read(name, shape), "w.pt");
            }
        }
    });
}

#[test]
fn damage_found_while_pruning_is_not_blamed_on_the_disk() {
    let folder = Folder::new();
    let mut file = zip(&[("w/data.pkl", pickle(&[], false, true)), ("w/unused", vec![0])], false);
    let last_member = file.windows(4).rposition(|word| word == b"PK\x03\x04").unwrap();
    file[last_member] = 0;
    std::fs::write(folder.join("w.pt"), file).unwrap();
    assert_refused(Weights::open(&folder.join("w.pt"), WANTED), &["w.pt", "truncated or damaged"]);
}
