"""The image pipeline, from files in each layout to pictures."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import h5py
import image_data
import interruption
import numpy as np
import pytest
from conftest import SCRIPTS, Program, cannot_run
from PIL import Image
from safetensors import safe_open
from safetensors.numpy import load_file, save_file
from scipy import linalg

ONE = ("--threads", "1")
BASELINES = ["rectified_flow", "stochastic_interpolant", "ot_cfm", "sb_cfm"]


def read(folder, *names):
    with h5py.File(folder / "run.h5") as file:
        return [file[name][()] for name in names]


def numbers(folder):
    with h5py.File(folder / "run.h5") as file:
        return {name: value[()] for name, value in file["certificate"].items()}


def faces(images, wanted, count=96, size=16):
    """What Pillow makes of the test split's faces: the men's if `wanted` is 1."""
    chosen = [n for n in range(1, count + 1) if image_data.partition(n, count) == 2 and n % 2 == wanted]
    cropped = (Image.open(images / f"{n:06}.jpg").crop((0, 20, 178, 198)) for n in chosen)
    return np.stack([face.resize((size, size), Image.Resampling.BICUBIC) for face in cropped])


def frechet(first, second):
    """By the singular values of the two centred samples' product, which needs no square root of a matrix."""
    a, b = ((rows - rows.mean(0)) / np.sqrt(len(rows) - 1) for rows in (first, second))
    shift = np.sum((first.mean(0) - second.mean(0)) ** 2)
    return shift + np.sum(a**2) + np.sum(b**2) - 2 * linalg.svdvals(a @ b.T).sum()


def largest_difference(first, second):
    assert first.shape == second.shape
    return np.abs(first.astype(int) - second).max()


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """A run that is long enough to turn red squares into blue discs, and its folders of images."""
    root = tmp_path_factory.mktemp("shapes")
    image_data.folders(root, count=100)
    settings = {"autoencoder_epochs": 25, "autoencoder_blocks": 0, "autoencoder_widths": "8,8,8", "most": 100}
    done = Program(root).run(
        "shoes.rhai", *ONE, preset="tiny", source="squares", target="discs", estimator="dual", **settings
    )
    return root, done.folder


@pytest.mark.parametrize("layout", image_data.CELEBA_LAYOUTS)
def test_celeba_runs_every_stage_in_each_layout(mfgflow, tiny, layout):
    images = image_data.celeba(mfgflow.folder / "data" / "celeba", layout)
    folder = mfgflow.run("celeba.rhai", preset="tiny").folder
    source, translated = read(folder, "images/source", "images/translated")
    assert translated.dtype == np.uint8 and translated.shape == source.shape
    assert largest_difference(source, faces(images, 1)) <= 5
    assert len(read(folder, "stages/autoencoder/metrics/validation_error")[0]) == 2
    # Neither the layout nor the number of threads changes a bit.
    interruption.assert_same_bits(folder, tiny.folder)


def test_the_picture_shows_each_source_and_its_trajectory(tiny):
    source, translated, frames = read(tiny.folder, "images/source", "images/translated", "images/trajectory")
    sheet = np.asarray(Image.open(tiny.folder / "trajectories.png"))
    assert frames.shape == (6, 8, 16, 16, 3) and sheet.shape == (6 * 18 - 2, 9 * 18 - 2, 3)
    for row, column in np.ndindex(6, 9):
        expected = frames[row, column - 1] if column else source[row]
        assert np.array_equal(sheet[18 * row :][:16, 18 * column :][:, :16], expected)
    assert largest_difference(frames[:, -1], translated) <= 2


def test_without_inception_the_distance_has_another_name(shapes):
    root, folder = shapes
    assert not [name for name in numbers(folder) if "fid" in name]
    program = Program(root)
    program.runs = 1
    saved = folder / "autoencoder.safetensors"
    # Between a set and itself, the sources that are stored are also the real images of the score.
    done = program.run(
        "shoes.rhai", preset="tiny", source="discs", target="discs", size=32, autoencoder=saved
    )
    assert "no FID" in done.stderr and "pixel frechet distance" in done.stdout
    pixels = read(done.folder, "images/translated", "images/source")
    features = [(p / 127.5 - 1).reshape(-1, 16, 2, 16, 2, 3).mean((2, 4)).reshape(len(p), -1) for p in pixels]
    assert numbers(done.folder)["pixel_frechet_distance"] == pytest.approx(frechet(*features), rel=1e-3)


def test_fid_is_that_of_pytorch_fid_on_the_stored_images(mfgflow, monkeypatch):
    import torch
    from pytorch_fid import inception

    torch.manual_seed(0)
    torch.set_num_threads(1)
    state = inception._inception_v3(num_classes=1008, aux_logits=False, weights=None).state_dict()
    for name, weights in state.items():
        if name.endswith("conv.weight"):
            torch.nn.init.kaiming_normal_(weights)
    torch.save(state, mfgflow.folder / "inception.pth")
    monkeypatch.setattr(inception, "load_state_dict_from_url", lambda *_, **__: state)
    network = inception.InceptionV3().eval()

    image_data.folders(mfgflow.folder, count=30)
    done = mfgflow.run("shoes.rhai", preset="tiny", source="discs", target="discs", inception="inception.pth")
    with torch.no_grad():
        features = [
            network(torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255)[0].flatten(1).double().numpy()
            for pixels in read(done.folder, "images/translated", "images/source")
        ]
    assert numbers(done.folder)["fid"] == pytest.approx(frechet(*features), rel=1e-3)
    assert numbers(done.folder)["fid_floor"] > 0 and "no FID" not in done.stderr

    # The weights may be taken away, or come, after the solve.
    first = numbers(done.folder)
    for weights, expected in [("", None), ("inception.pth", first["fid"])]:
        mfgflow.runs = 0
        sides = {"source": "discs", "target": "discs"}
        done = mfgflow.run("shoes.rhai", "--resume", preset="tiny", inception=weights, **sides)
        assert "solve: finished already" in done.stderr and numbers(done.folder).get("fid") == expected


def blueness(images):
    """Of the centre of each image: positive for a disc, and negative for a square."""
    centres = images[:, 6:10, 6:10].astype(float).mean((1, 2))
    return centres[:, 2] - centres[:, 0]


def test_held_out_squares_become_discs(shapes):
    source, translated = read(shapes[1], "images/source", "images/translated")
    assert blueness(source).max() < -100 and blueness(translated).min() > 60


def test_held_out_images_play_no_part_in_training(mfgflow, celeba, tiny):
    shutil.copytree(celeba, mfgflow.folder / "other")
    for number in range(1, 97):
        if image_data.partition(number, 96) > 0:
            image_data.picture(True, 1000 + number).save(
                mfgflow.folder / f"other/img_align_celeba/{number:06}.jpg"
            )
    folder = mfgflow.run("celeba.rhai", preset="tiny", data="other").folder
    found, expected = interruption.bits(folder), interruption.bits(tiny.folder)
    assert all(found[name] == expected[name] for name in expected if "safetensors" in name)
    assert found["/images/source"] != expected["/images/source"]


@pytest.mark.parametrize(
    "choice", [{"method": name} for name in BASELINES] + [{"estimator": "dual"}], ids=str
)
def test_every_method_runs_on_the_convolutional_networks(mfgflow, choice):
    image_data.shoes(mfgflow.folder / "data" / "shoes")
    folder = mfgflow.run("shoes.rhai", *ONE, preset="tiny", epochs=3, **choice).folder
    attributes = interruption.attributes(folder)
    assert attributes["method"] == choice.get("method", "particles")
    assert json.loads(attributes["settings"])["flow"]["network"]["kind"] == "convolutional"
    assert len(read(folder, "metrics/seconds")[0]) == 3
    assert read(folder, "images/translated")[0].shape == (5, 16, 16, 3)


def test_fashion_runs_on_the_real_files(mfgflow):
    if not Path("/usr/share/datasets/fashion-mnist").is_dir():
        cannot_run("Debian's dataset-fashion-mnist is not installed")
    small = {
        "most": 200,
        "autoencoder_epochs": 1,
        "epochs": 1,
        "updates": 4,
        "flow_updates": 4,
        "particles": 256,
    }
    folder = mfgflow.run("fashion.rhai", *ONE, **small).folder
    assert read(folder, "images/translated")[0].shape == (200, 28, 28, 1)


def test_latents_are_cached_as_f16_and_never_stale(mfgflow, celeba, tiny):
    shutil.copytree(tiny.folder / "latents", mfgflow.folder / "cache")
    shutil.copytree(celeba, mfgflow.folder / "faces")
    files = sorted((mfgflow.folder / "cache").iterdir())
    assert [(a.dtype, a.shape) for path in files for a in load_file(path).values()] == [
        (np.float16, (36, 4, 4, 2))
    ] * 2

    def cached(autoencoder=tiny.folder / "autoencoder.safetensors"):
        done = mfgflow.run("celeba.rhai", preset="tiny", data="faces", cache="cache", autoencoder=autoencoder)
        counts = [int(count) for count in re.findall(r"(\d+) of them from the cache", done.stderr)]
        return counts, np.array_equal(*(read(run.folder, "images/translated")[0] for run in (done, tiny)))

    assert cached() == ([36, 36], True)
    files[0].write_bytes(files[0].read_bytes()[:-9])
    counts, is_same = cached()
    assert sorted(counts) == [0, 36] and is_same
    image_data.picture(True, 999).save(mfgflow.folder / "faces/img_align_celeba/000001.jpg")
    assert cached() == ([0, 36], False)
    assert cached(autoencoder="")[0] == [0, 0]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_training_an_autoencoder_resumes_to_the_same_bits(mfgflow, celeba, stop):
    settings = ("--set", f"data={celeba}", "--set", "preset=tiny", "--set", "autoencoder_epochs=4")
    command, folder = ("run", SCRIPTS / "celeba.rhai", *settings, "--out"), mfgflow.folder / "stopped"
    process = interruption.start(mfgflow, *command, folder, *interruption.EAGER)
    interruption.wait_for(lambda: interruption.checkpoints(folder / "stages" / "autoencoder"), "a checkpoint")
    process.send_signal(stop)
    process.communicate()
    assert process.returncode == (75 if stop == signal.SIGTERM else -stop)
    assert "autoencoder: resumed" in mfgflow(*command, folder, "--resume").stderr
    mfgflow(*command, "whole")
    interruption.assert_same_bits(folder, mfgflow.folder / "whole")


def test_what_killed_runs_left_in_a_cache_is_removed_unless_another_may_be_writing(mfgflow, celeba, tiny):
    shutil.copytree(tiny.folder, mfgflow.folder / "run1")
    own = [mfgflow.folder / "run1" / kind / ".entry.1f.partial" for kind in ("autoencoders", "pixels")]
    recent, abandoned = (mfgflow.folder / "cache" / f".{name}.1f.partial" for name in ("recent", "abandoned"))
    for path in (*own, recent, abandoned):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"half")
    os.utime(abandoned, (0, 0))
    mfgflow.run("celeba.rhai", "--resume", data=celeba, preset="tiny", epochs=3)
    mfgflow.run("celeba.rhai", data=celeba, preset="tiny", cache="cache")
    assert [path for path in (*own, recent, abandoned) if path.exists()] == [recent]


def test_more_epochs_reuse_the_autoencoder_and_its_latents(mfgflow, celeba, tiny):
    shutil.copytree(tiny.folder, mfgflow.folder / "run1")
    done = mfgflow.run("celeba.rhai", "--resume", data=celeba, preset="tiny", epochs=3)
    assert (
        "autoencoder: finished already" in done.stderr and done.stderr.count("36 of them from the cache") == 2
    )
    assert not np.array_equal(*(read(run.folder, "images/translated")[0] for run in (done, tiny)))


def test_unreadable_images_are_named_once_and_counted(mfgflow):
    images = image_data.celeba(mfgflow.folder / "data" / "celeba")
    (images / "000003.jpg").write_bytes(b"not an image")
    (images / "000095.jpg").write_bytes((images / "000095.jpg").read_bytes()[:900])
    Image.new("1", (9000, 9000)).save(images / "000004.jpg", "PNG")
    done = mfgflow.run("celeba.rhai", preset="tiny")
    for named in (
        "000003.jpg: it is not",
        "000095.jpg: the file is truncated",
        "000004.jpg: it is 9000 x 9000",
    ):
        assert done.stderr.count(named) == 1
    assert "so far: 3" in done.stderr and re.search(r"skipped images +3", done.stdout)
    assert numbers(done.folder)["skipped_images"] == 3 and len(read(done.folder, "images/source")[0]) == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": "nowhere"}, "published by the Multimedia Laboratory"),
        ({"attribute": "Mael"}, "did you mean `Male`"),
        ({"autoencoder": "absent.ckpt"}, "AutoencoderKL"),
        ({"autoencoder": "misshapen.safetensors"}, "encoder.conv_in.weight"),
        ({"autoencoder": "cut.safetensors"}, "cut.safetensors"),
        ({"inception": "absent.pth"}, "pytorch-fid"),
        ({"inception": "misshapen.safetensors"}, "Conv2d_1a_3x3"),
        ({"size": 18}, "multiples of 4"),
        ({"most": 5}, "at least 20"),
        ({"method": "otcfm"}, "did you mean `ot_cfm`"),
        ({"cache": "cut.safetensors"}, "must be a folder"),
    ],
    ids=lambda case: str(case)[:40],
)
def test_bad_input_is_found_before_any_training(mfgflow, celeba, tiny, settings, message):
    saved = tiny.folder / "autoencoder.safetensors"
    (mfgflow.folder / "cut.safetensors").write_bytes(saved.read_bytes()[:-100])
    with safe_open(saved, "numpy") as file:
        weights = load_file(saved) | {"encoder.conv_in.weight": np.zeros((5, 5, 3, 4), np.float32)}
        save_file(weights, mfgflow.folder / "misshapen.safetensors", file.metadata())
    done = mfgflow.run("celeba.rhai", status=2, **{"data": celeba, "preset": "tiny"} | settings)
    assert message in done.stderr and not done.folder.exists()


PIPELINE = """
let squares = images("squares", #{ size: 8 });
let discs = images("discs", #{ size: 8 });
let small = #{ widths: [4, 4], blocks: 0, latent_channels: 1, epochs: 1 };
let coder = train_autoencoder([squares, discs], small);
let other = train_autoencoder(discs, small + #{ name: "other" });
let from = coder.encode(squares);
let to = coder.encode(discs);
let options = #{ epochs: 1, steps: 2, particles: 16, flow: #{ hidden: [8], updates: 2, batch: 8 } };
let lines = |options| baseline("rectified_flow", from.points, to.points, options + #{ reflows: 0 });
"""


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ('images("discs", #{ crop: 41 });', "smaller than the crop"),
        ('images("discs", #{ present: false });', "needs an `attribute`"),
        ('images("discs", #{ channels: 2 });', "1 or 3 channels"),
        ('coder.encode(images("discs"));', "the autoencoder takes 8 × 8 × 3"),
        ('train_autoencoder([squares, images("discs")]);', "the same `size`"),
        ("kl(to.points, #{ widths: [8] });", "give `image` too"),
        ("kl(to.points, #{ image: to.image, hidden: [8] });", "give `widths`"),
        ("lines.call(#{ flow: #{ image: [4, 4, 2], widths: [4] } });", "correct the image's shape"),
        (
            "solve(game(#{ initial: gaussian([0], 1), terminal: potential(|x| x[0]) })).translate(from, to);",
            "1 coord",
        ),
        (
            "lines.call(options).translate(from, other.encode(discs));",
            "two autoencoders",
        ),
    ],
    ids=lambda case: case[:30],
)
def test_a_script_that_misuses_images_is_refused(mfgflow, ending, message):
    image_data.folders(mfgflow.folder, count=30)
    assert message in mfgflow("check", mfgflow.script(PIPELINE + ending), status=2).stderr


def test_each_named_solve_keeps_its_own_translation(mfgflow):
    image_data.folders(mfgflow.folder, count=30)
    ending = """
        lines.call(options + #{ name: "there" }).translate(from, to);
        lines.call(options + #{ name: "again" }).translate(from, to, #{ split: "validation" });
    """
    folder = mfgflow.run(PIPELINE + ending).folder
    assert not np.array_equal(*read(folder, "images/there.source", "images/again.source"))
    assert {"there.pixel_frechet_distance", "again.pixel_frechet_distance"} <= set(numbers(folder))
    assert (folder / "stages" / "again" / "trajectories.png").exists()
    assert (
        "30 images"
        in mfgflow("apply", folder, "--stage", "there", "--input", "squares", "--output", "out").stdout
    )


def test_check_sizes_the_run_at_the_papers_settings(mfgflow, celeba):
    text = mfgflow("check", SCRIPTS / "celeba.rhai", "--set", f"data={celeba}").stdout
    sizes = [re.search(rf"{name} (\d+) parameters", text)[1] for name in ("velocity field:", "a network of")]
    assert [round(int(size) / 1e6, 1) for size in sizes] == [17.8, 43.9]
    assert "to 8 × 8 × 12" in text
    *stages, total = map(float, re.findall(r"(\S+) FLOPs", text))
    assert len(stages) == 5 and total == pytest.approx(sum(stages), rel=0.1)
    assert re.search(r"all stages: about [\d.]+ GB", text)


def test_apply_translates_a_folder_as_the_run_did(mfgflow, shapes):
    source, translated = read(shapes[1], "images/source", "images/translated")
    shutil.copytree(shapes[1], mfgflow.folder / "moved")
    (mfgflow.folder / "in" / "below").mkdir(parents=True)
    for number, pixels in enumerate(source):
        Image.fromarray(pixels).save(mfgflow.folder / "in" / "below" / f"{number}.png")
    Image.fromarray(source[0]).save(mfgflow.folder / "in" / "below" / "9.tiff")
    Image.fromarray(source[0]).save(mfgflow.folder / "in" / "twin.JPG")
    Image.fromarray(source[1]).save(mfgflow.folder / "in" / "twin.png")
    (mfgflow.folder / "in" / "broken.png").write_text("no")

    def outputs(name):
        return np.stack(
            [Image.open(mfgflow.folder / name / "below" / f"{n}.png") for n in range(len(source))]
        )

    done = mfgflow("apply", "moved", "--input", "in", "--output", "out")
    assert (
        f"{len(source) + 2} images" in done.stdout
        and "1 skipped" in done.stdout
        and "broken.png" in done.stderr
    )
    assert len(list((mfgflow.folder / "out").rglob("*.png"))) == len(source) + 2
    assert largest_difference(outputs("out"), translated) <= 1
    mfgflow("apply", "moved", "--input", "out", "--output", "back", "--reverse")
    assert blueness(outputs("back")).max() < -60
    mfgflow("apply", "moved", "--input", "in/below/0.png", "--output", "one.png")
    assert largest_difference(np.asarray(Image.open(mfgflow.folder / "one.png")), translated[0]) <= 1


def test_apply_loses_no_input_and_needs_an_image_run(mfgflow, tiny):
    image_data.folders(mfgflow.folder, count=2)
    before = interruption.snapshot(mfgflow.folder / "discs")
    for output, message in [("./discs/", "would be overwritten"), ("discs/000.png", "name a folder")]:
        assert (
            message in mfgflow("apply", tiny.folder, "--input", "discs", "--output", output, status=2).stderr
        )
    assert interruption.snapshot(mfgflow.folder / "discs") == before
    points = mfgflow.run(interruption.SOLVE).folder
    assert (
        "file of points" in mfgflow("apply", points, "--input", "discs", "--output", "out", status=2).stderr
    )
