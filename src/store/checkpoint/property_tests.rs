use super::{Checkpoints, Reader, SIGNATURE};
use crate::base::testing::{Dice, for_all};
use crate::data::testing::Folder;
use crate::device::{Archive, cpu};
use crate::store::FORMAT_VERSION;

const WORDS: [&[u8]; 3] = [b"\0", b"\x08\0\0\0\0\0\0\0", b"\x01\0\0\0\0\0\0\0a"];

/// Entries of any bits, NaN among them, under distinct names.
fn any_entries(dice: &mut Dice) -> Vec<(String, Vec<u64>)> {
    let entry = |index| (format!("{}{index}", dice.text(3, &["a", ".", "é"])), dice.list(0..5, Dice::bits));
    (0..4).map(entry).collect()
}

fn body(entries: &[(String, Vec<u64>)]) -> Vec<u8> {
    let mut bytes = [*SIGNATURE, FORMAT_VERSION.to_le_bytes()].concat();
    for (name, values) in entries {
        bytes.extend((name.len() as u64).to_le_bytes().iter().chain(name.as_bytes()));
        bytes.extend([8 * values.len() as u64].iter().chain(values).flat_map(|word| word.to_le_bytes()));
    }
    bytes
}

fn sealed(body: &[u8]) -> Vec<u8> {
    let mut crc = flate2::Crc::new();
    crc.update(body);
    [body, &crc.sum().to_le_bytes()].concat()
}

#[test]
fn written_checkpoints_read_back_bit_for_bit() {
    let (folder, device) = (Folder::new(), cpu::open());
    for_all(30, |dice| {
        let entries = any_entries(dice);
        let fill = |archive: &mut dyn Archive| {
            entries.iter().enumerate().try_for_each(|(index, (name, bits))| match index % 2 {
                0 => archive.numbers(name, &mut bytemuck::pod_collect_to_vec(bits)),
                _ => archive.buffer(name, &mut device.buffer_from(bytemuck::cast_slice(bits))?),
            })
        };
        Checkpoints::of(&folder.join("")).write(&device, fill).unwrap();
        let mut reader = Checkpoints::of(&folder.join("")).newest(&device).unwrap().unwrap();
        assert_eq!(std::fs::read(&reader.path).unwrap(), sealed(&body(&entries)));
        for (name, bits) in &entries {
            let (mut numbers, mut buffer) = (vec![1.0], device.allocate(2 * bits.len()).unwrap());
            reader.numbers(name, &mut numbers).unwrap();
            reader.buffer(name, &mut buffer).unwrap();
            assert_eq!(bytemuck::cast_slice::<_, u64>(&numbers), bits);
            assert_eq!(&bytemuck::pod_collect_to_vec::<_, u64>(&device.to_vec(buffer.span()).unwrap()), bits);
        }
    });
}

#[test]
fn any_change_to_a_checkpoint_is_noticed() {
    let (folder, device) = (Folder::new(), cpu::open());
    let path = folder.join("1.ckpt");
    for_all(500, |dice| {
        let whole = sealed(&body(&any_entries(dice)));
        let file = dice.mutate(whole.clone(), &WORDS);
        dice.write(&path, &file);
        assert_eq!(Reader::open(&device, &path).unwrap().is_some(), file == whole);
    });
}

#[test]
fn any_checkpoint_with_a_right_checksum_gives_values_or_a_refusal() {
    let (folder, device) = (Folder::new(), cpu::open());
    let path = folder.join("1.ckpt");
    for_all(2000, |dice| {
        let entries = any_entries(dice);
        let file = sealed(&dice.mutate(body(&entries), &WORDS));
        dice.write(&path, file);
        let Some(Some(mut reader)) = dice.value_or_refusal(Reader::open(&device, &path), "1.ckpt") else {
            return;
        };
        for (name, bits) in &entries {
            dice.value_or_refusal(reader.numbers(name, &mut Vec::new()), "1.ckpt");
            dice.value_or_refusal(
                reader.buffer(name, &mut device.allocate(2 * bits.len()).unwrap()),
                "1.ckpt",
            );
        }
    });
}

#[test]
fn an_entry_longer_than_its_file_is_damage_whatever_the_checksum() {
    let (folder, device) = (Folder::new(), cpu::open());
    let path = folder.join("1.ckpt");
    let (short, long) = (body(&[("a".into(), vec![7])]), body(&[("a".repeat(4096), vec![7])]));
    for (whole, at, length) in [(&short, 25, 16u64), (&short, 25, 1 << 60), (&long, 16, 5000)] {
        std::fs::write(&path, sealed(whole)).unwrap();
        assert!(Reader::open(&device, &path).unwrap().is_some());
        std::fs::write(&path, sealed(&[&whole[..at], &length.to_le_bytes(), &whole[at + 8..]].concat()))
            .unwrap();
        assert!(Reader::open(&device, &path).unwrap().is_none(), "{length}");
    }
}
