"""The image pipeline as a long job: what it says and shows on the way, and what it keeps and shares."""

import re
import shutil
import signal
import zipfile

import image_data
import interruption
import numpy as np
import pytest
from conftest import SCRIPTS
from interruption import assert_same_bits, datasets
from PIL import Image

WEB_PAGE = (
    "\n<!DOCTYPE html><html><head><title>Quota exceeded</title></head>Too many users have viewed it</html>"
)


def zipped(celeba, folder):
    shutil.copytree(celeba, folder, ignore=shutil.ignore_patterns("img_align_celeba"))
    with zipfile.ZipFile(folder / "img_align_celeba.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/img_align_celeba/._000001.jpg", "")
        for path in sorted((celeba / "img_align_celeba").iterdir(), reverse=True):
            archive.write(path, path.relative_to(celeba))
    return folder


@pytest.mark.parametrize("named", ["", "img_align_celeba.zip"])
def test_celeba_is_read_from_its_zip(mfgflow, celeba, tiny, named):
    data = zipped(celeba, mfgflow.folder / "faces") / named
    assert_same_bits(mfgflow.run("celeba.rhai", data=data, preset="tiny").folder, tiny.folder)


@pytest.mark.parametrize("name", ["img_align_celeba.zip", "list_attr_celeba.txt", "list_eval_partition.txt"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_download_that_is_a_web_page_is_named_as_one(mfgflow, celeba, name, encoding):
    (zipped(celeba, mfgflow.folder / "faces") / name).write_text(WEB_PAGE, encoding)
    said = mfgflow.run("celeba.rhai", data="faces", preset="tiny", status=2).stderr
    assert f"{name}: this is a web page" in said


def test_a_zip_that_is_cut_short_is_refused(mfgflow, celeba):
    archive = zipped(celeba, mfgflow.folder / "faces") / "img_align_celeba.zip"
    archive.write_bytes(archive.read_bytes()[:-5000])
    said = mfgflow.run("celeba.rhai", data="faces", preset="tiny", status=2).stderr
    assert "img_align_celeba.zip: the file is truncated" in said


def test_each_epoch_draws_and_scores_validation_images(mfgflow, celeba):
    folder = mfgflow.run("celeba.rhai", data=celeba, preset="tiny", split="validation").folder
    stored = datasets(folder)
    sheets = [np.asarray(Image.open(path)) for path in sorted((folder / "previews").iterdir())]
    assert len(sheets) == len(stored["/metrics/preview_distance"]) == 2
    assert np.array_equal(sheets[1], Image.open(folder / "trajectories.png"))
    assert not np.array_equal(*sheets) and (stored["/metrics/preview_distance"] > 0).all()


def test_what_can_be_known_is_said_before_any_training(mfgflow, celeba, tiny):
    assert tiny.stderr.index("no FID") < tiny.stderr.index("autoencoder: epoch")
    text = mfgflow("check", SCRIPTS / "celeba.rhai", "--set", f"data={celeba}").stdout
    # Three checkpoints of 3 × 15,000 × 15 × 768 values of particles and their moments are 6.2 GB.
    assert 6.2 < float(re.search(r"disk: up to about ([\d.]+) GB", text)[1]) < 15
    assert re.search(r"time: about [\d.]+ hours on cpu", text)
    assert float(re.search(r"solve: .*?(\S+) FLOPs", text, re.DOTALL)[1]) <= 1.0e18


@pytest.mark.parametrize(
    ("rate", "whose"),
    [("autoencoder_rate", "autoencoder's loss"), ("flow_rate", "velocity field"), ("kl_rate", "network of")],
)
def test_a_loss_that_is_not_finite_stops_the_run_at_its_update(mfgflow, celeba, rate, whose):
    said = mfgflow.run("celeba.rhai", data=celeba, preset="tiny", status=1, **{rate: 1e30}).stderr
    assert re.search(rf"{whose}.* at update 2;", said), said


def test_another_split_is_scored_without_solving_again(mfgflow, celeba, tiny):
    shutil.copytree(tiny.folder, mfgflow.folder / "run1")
    done = mfgflow.run("celeba.rhai", "--resume", data=celeba, preset="tiny", split="both")
    assert "solve: finished already" in done.stderr and "epoch" not in done.stderr
    assert_same_bits(done.folder, mfgflow.run("celeba.rhai", data=celeba, preset="tiny", split="both").folder)
    assert len(datasets(done.folder)["/images/source"]) == 2 * len(datasets(tiny.folder)["/images/source"])
    mfgflow.runs = 0
    refused = mfgflow.run("celeba.rhai", "--resume", data=celeba, preset="tiny", weight=1, status=2)
    assert "`weight` was 280" in refused.stderr


def test_a_translation_goes_on_from_its_checkpoint(mfgflow):
    image_data.celeba(mfgflow.folder / "faces", count=2400)
    settings = ("data=faces", "preset=tiny", "most=300", "autoencoder_epochs=1")
    command = (
        "run",
        SCRIPTS / "celeba.rhai",
        *(word for each in settings for word in ("--set", each)),
        "--out",
    )
    folder = mfgflow.folder / "stopped"
    with interruption.start(mfgflow, *command, folder, *interruption.EAGER) as process:
        interruption.wait_for(lambda: interruption.checkpoints(folder / "translate"), "a checkpoint")
        process.send_signal(signal.SIGKILL)
    assert "translate: resumed" in mfgflow(*command, folder, "--resume").stderr
    mfgflow(*command, "whole")
    assert_same_bits(folder, mfgflow.folder / "whole")
    assert not (folder / "translate").exists()


def test_a_baseline_takes_the_main_runs_autoencoder_and_latents(mfgflow, celeba, tiny):
    shutil.copytree(tiny.folder, mfgflow.folder / "runs" / "celeba")
    before = interruption.snapshot(mfgflow.folder / "runs")
    done = mfgflow.run("celeba.rhai", data=celeba, preset="tiny", method="ot_cfm")
    assert "another run has trained it" in done.stderr and done.stderr.count("36 of them from the cache") == 2
    assert interruption.snapshot(mfgflow.folder / "runs") == before
    alone = mfgflow.run("celeba.rhai", data=celeba, preset="tiny", method="ot_cfm", shared="")
    assert "another run" not in alone.stderr
    found, expected = (interruption.bits(run.folder) for run in (done, alone))
    assert found == {name: expected[name] for name in found}


def test_pixels_are_decoded_once_and_never_stale(mfgflow, celeba):
    shutil.copytree(celeba, mfgflow.folder / "faces")

    def run():
        done = mfgflow.run("celeba.rhai", data="faces", preset="tiny", shared="shared")
        return done, {path: path.stat().st_mtime_ns for path in mfgflow.folder.glob("shared/pixels/*")}

    first, files = run()
    assert len(files) == 6 and run()[1] == files
    damaged = next(iter(files))
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"?")
    again, _ = run()
    assert "decoded again" in again.stderr
    assert_same_bits(again.folder, first.folder)
    image_data.picture(True, 999).save(mfgflow.folder / "faces/img_align_celeba/000001.jpg")
    changed, more = run()
    assert len(more) == 7 and "another run" not in changed.stderr


def test_sampled_latents_with_the_validation_images_trained_on(mfgflow, celeba, tiny):
    done = mfgflow.run("celeba.rhai", data=celeba, preset="tiny", sampled="true", hold_out="test")
    assert done.stderr.count("42 latents") == 2
    stored = datasets(done.folder)
    assert stored["/certificate/held_out_points"] == 6
    # An image's noise is its own, so it translates alike in any batch.
    Image.fromarray(stored["/images/source"][3]).save(mfgflow.folder / "one.png")
    mfgflow("apply", done.folder, "--input", "one.png", "--output", "out.png")
    alone = np.asarray(Image.open(mfgflow.folder / "out.png")).astype(int)
    assert np.abs(alone - stored["/images/translated"][3]).max() <= 1
    assert not np.array_equal(
        stored["/images/trajectory"][:, 0], datasets(tiny.folder)["/images/trajectory"][:, 0]
    )
