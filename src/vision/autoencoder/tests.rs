use super::{AutoencoderTrainer, Checkpoint, Design};
use crate::base::testing::{assert_close, widen};
use crate::base::{Error, Result};
use crate::data::testing::{Folder, assert_refused};
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Device, ImageShape, Persist, cpu, cuda};
use std::collections::HashMap;

const COLOUR: ImageShape = ImageShape::new(8, 12, 3);
const GREY: ImageShape = ImageShape::new(8, 12, 1);

/// Compares encoding, decoding, and an update's losses and gradient with the results for the model `name`.
fn compare(device: &Device, folder: &Folder, file: &str, name: &str, image: ImageShape) {
    let truth = |part: &str| folder.tensor(&format!("{name}.results"), part).values;
    let check = |found: &[f32], truth: &[f32], part: &str| {
        assert_close(found, &widen(truth), 1e-4, &format!("{file}: {part} on {}", device.name()));
    };
    let checkpoint = Checkpoint::open(&folder.join(file), Some(image)).unwrap();
    let mut autoencoder = checkpoint.load(device).unwrap();
    check(&autoencoder.encode(&truth("images")).unwrap().values, &truth("latents"), "latents");
    check(&autoencoder.decode(&truth("latents")).unwrap().values, &truth("decoded"), "decoded");
    if file != name {
        return;
    }
    let mut training = AutoencoderTrainer::new(device, &checkpoint.design, 4, 0.3, Key::new(0)).unwrap();
    device.upload(&checkpoint.weights().unwrap(), training.trainer.weights.span_mut());
    training.update(&truth("images"), 0.0);
    let losses = training.take_losses().unwrap();
    check(&[losses.squared_error as f32], &truth("losses")[..1], "squared error");
    check(&[losses.divergence as f32], &truth("losses")[1..], "divergence");
    let gradient =
        Checkpoint::open(&folder.join(&format!("{name}/gradient.safetensors")), Some(image)).unwrap();
    check(
        &device.to_vec(training.trainer.network.weight_gradient()).unwrap(),
        &gradient.weights().unwrap(),
        "gradient",
    );
}

#[test]
fn checkpoints_give_what_diffusers_gives_or_are_refused() {
    let (folder, noise) = (Folder::new(), Key::new(0).purpose("noise").normal_vector(1000));
    std::fs::write(folder.join("noise"), bytemuck::cast_slice(&noise)).unwrap();
    let folder = folder.python(include_str!("../../../tests/pytorch/autoencoder.py"));
    for device in [cpu::open(), cuda::tests::open()] {
        compare(&device, &folder, "usual", "usual", COLOUR);
        compare(&device, &folder, "unusual", "unusual", GREY);
    }
    for file in ["latent_diffusion.ckpt", "whole.safetensors", "early.bin", "pipeline", "sharded_bin"] {
        compare(&cpu::open(), &folder, file, "usual", COLOUR);
    }
    compare(&cpu::open(), &folder, "half", "half", GREY);
    compare(&cpu::open(), &folder, "narrowed", "narrowed", COLOUR);

    let open = |file: &str, image| Checkpoint::open(&folder.join(file), Some(image));
    assert_refused(open("misshapen.ckpt", COLOUR), &["decoder.up.1.block.2.conv2.weight", "[64, 64, 3, 3]"]);
    assert_refused(open("incomplete.ckpt", COLOUR), &["no tensor `decoder.mid.attn_1.k.bias`"]);
    assert_refused(open("quantised.ckpt", COLOUR), &["quantize.embedding.weight", "no place"]);
    assert_refused(open("usual.results", COLOUR), &["no tensor `encoder.conv_in.weight`"]);
    assert_refused(open("absent.ckpt", COLOUR), &["absent.ckpt", "AutoencoderKL"]);
    assert_refused(open("usual", GREY), &["takes 3 channels", "8 × 12 × 1"]);
    assert_refused(open("usual", ImageShape::new(8, 10, 3)), &["multiples of 4", "8 × 10 × 3"]);
    assert_refused(Checkpoint::open(&folder.join("usual"), None), &["size of its images"]);
    let shard = |path: &std::path::PathBuf| path.to_string_lossy().contains("00002-of");
    let files = std::fs::read_dir(folder.join("pipeline/vae")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(shard).for_each(|path| std::fs::remove_file(path).unwrap());
    assert_refused(open("pipeline", COLOUR), &["its shard", "00002-of", "no such file"]);
    std::fs::write(folder.join("usual/config.json"), r#"{"act_fn": "relu"}"#).unwrap();
    assert_refused(open("usual", COLOUR), &["config.json", "`relu`"]);
}

/// Plane waves of random phase and direction.
fn waves(count: usize, key: Key) -> Vec<f32> {
    let wave = |index: usize| {
        let [phase, down, across, _] = key.normals(index as u64);
        (0..GREY.len())
            .map(move |at| (2.0 * phase + 0.2 * (down * (at / 12) as f32 + across * (at % 12) as f32)).sin())
    };
    (0..count).flat_map(wave).collect()
}

fn trained(design: &Design, updates: usize) -> AutoencoderTrainer {
    let mut training = AutoencoderTrainer::new(&cpu::open(), design, 16, 0.01, Key::new(1)).unwrap();
    go_on(&mut training, updates);
    training
}

fn go_on(training: &mut AutoencoderTrainer, updates: usize) {
    for _ in 0..updates {
        training.update(&waves(16, Key::new(2).at(training.trainer.updates())), 4e-3);
    }
}

#[test]
fn a_trained_autoencoder_restores_unseen_images_and_survives_saving() {
    let (folder, images) = (Folder::new(), waves(300, Key::new(3)));
    let path = folder.join("autoencoder.safetensors");
    for blocks in [0, 1] {
        let mut autoencoder = trained(&Design::new(GREY, &[8, 16, 16], 2, blocks), 200).result().unwrap();
        let latents = autoencoder.encode(&images).unwrap();
        let decoded = autoencoder.decode(&latents.values).unwrap();
        let error = decoded.values.iter().zip(&images).map(|(a, b)| (a - b).powi(2)).sum::<f32>()
            / images.len() as f32;
        assert!(error < 0.03, "with {blocks} blocks the error is {error}, of a variance of 0.5");

        autoencoder.save(&path).unwrap();
        let mut loaded = Checkpoint::open(&path, None).unwrap().load(&cpu::open()).unwrap();
        assert_eq!(loaded.design, autoencoder.design);
        assert_eq!(loaded.decode(&latents.values).unwrap(), decoded);
        // The last image was in the second microbatch.
        assert_eq!(loaded.encode(&images[299 * GREY.len()..]).unwrap().values, latents.row(299));
        assert!(matches!(loaded.encode(&[f32::NAN; 96]), Err(Error::Failed(_))));
    }
    let (mut bytes, version) = (std::fs::read(&path).unwrap(), br#""format_version":"1""#);
    let at = bytes.windows(version.len()).position(|window| window == version).unwrap();
    bytes[at + version.len() - 2] = b'2';
    std::fs::write(&path, bytes).unwrap();
    assert_refused(Checkpoint::open(&path, None), &["format version is 2"]);
}

/// Keeps what it has not seen, and restores what it has.
#[derive(Default)]
struct Memory(HashMap<String, Vec<u8>>);

impl Archive for Memory {
    fn buffer(&mut self, name: &str, buffer: &mut Buffer) -> Result<()> {
        let mut numbers = widen(&cpu::open().to_vec(buffer.span())?);
        self.numbers(name, &mut numbers)?;
        cpu::open().upload(&Vec::from_iter(numbers.iter().map(|&number| number as f32)), buffer.span_mut());
        Ok(())
    }

    fn bytes(&mut self, name: &str, _: usize, bytes: &mut Vec<u8>) -> Result<()> {
        *bytes = self.0.entry(name.into()).or_insert(bytes.clone()).clone();
        Ok(())
    }
}

#[test]
fn resumed_training_goes_on_with_the_same_bits() {
    let (design, mut memory) = (Design::new(GREY, &[8, 8], 2, 1), Memory::default());
    let [whole, resumed] = [3, 0].map(|updates| {
        let mut training = trained(&design, updates);
        training.persist(&mut memory, "autoencoder").unwrap();
        go_on(&mut training, 2);
        (training.take_losses().unwrap(), cpu::open().to_vec(training.trainer.result()).unwrap())
    });
    assert_eq!(whole, resumed);
}

#[test]
fn impossible_designs_and_diverged_training_are_reported() {
    let design = Design::new(GREY, &[8, 16], 2, 1);
    assert_refused(Design { groups: 3, ..design.clone() }.validate(), &["[8, 16]", "3 groups"]);
    assert_refused(Design { groups: 0, ..design.clone() }.validate(), &["0 groups"]);
    assert_refused(Design { latent_channels: 0, ..design.clone() }.validate(), &["0 latent channels"]);
    assert_refused(Design { attention_levels: vec![2], ..design.clone() }.validate(), &["level 2"]);
    assert_refused(Design::new(GREY, &[], 2, 1).validate(), &["widths []"]);
    let mut training = trained(&design, 0);
    training.update(&[f32::INFINITY; 96], 1e-3);
    assert!(matches!(training.take_losses(), Err(Error::Failed(_))));
}
