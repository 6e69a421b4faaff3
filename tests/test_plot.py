"""Figures are read back through their own axes, and compared with the run's arrays or with closed forms."""

import base64
import io
import json
import re
import shlex
import shutil
import subprocess
import time
from html.parser import HTMLParser
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from conftest import BINARY, Program
from matplotlib import colormaps
from PIL import Image

SVG = "{http://www.w3.org/2000/svg}"
BLUE, CONTOUR = "#0072b2", "#969696"
HOSTILE = "</pre><script>alert('&amp;')</script>"

GAME = """
    // HOSTILE
    let note = param("note", "");
    let d = param("dimension", 2);
    let goal = zeros(d).map(|zero, i| 3 / (1 + i));
    solve(game(#{
        initial: gaussian(zeros(d), zeros(d).map(|zero, i| 0.3 / (1 + i))),
        running: potential(|x, t| t * (x[0] - 1) ** 2) + potential(|x| x[d - 1] ** 2)
            + kernel(|x, y| dot(x, y) / 9),
        terminal: 2 * potential(|x| norm2(x - goal)),
    }), #{
        particles: param("particles", 4096), steps: 10, epochs: param("epochs", 2),
        tolerance: param("tolerance", ()), save_as: param("save_as", "f32"),
        flow: #{ updates: 50, hidden: [8] },
    });
""".replace("HOSTILE", HOSTILE)


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    """A plotted run in two dimensions, whose script is gone and whose folder has moved."""
    mfgflow = Program(tmp_path_factory.mktemp("plane"))
    folder = mfgflow.run(GAME, note=HOSTILE).folder.rename(mfgflow.folder / "<b>moved&")
    (mfgflow.folder / "game.rhai").unlink()
    mfgflow("plot", folder, env={"DISPLAY": ""})
    return folder


def stored(folder, name):
    with h5py.File(folder / "run.h5") as file:
        return file[name][()].astype(float)


def polylines(element):
    parts = element.get("d").replace("h.01", "").split("M")[1:]
    return [np.array([point.split() for point in part.split("L")], float) for part in parts]


def embedded(element):
    data = element.get("{http://www.w3.org/1999/xlink}href").split(",")[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(data))))


class Panel:
    """One panel of an SVG, with the scales that a reader would take from its ticks."""

    def __init__(self, path, index=0):
        self.elements = list(ElementTree.parse(path).getroot())
        lines = [
            polylines(element)
            for element in self.elements
            if element.tag == SVG + "path" and element.get("stroke") == "#222222"
        ]
        boxes = [parts[0] for parts in lines if len(parts) == 1 and len(parts[0]) == 5]
        self.box = [box[[0, 2]] for box in boxes if np.ptp(box[:, 0]) > 20][index]
        (left, top), (right, bottom) = self.box
        ticks = [[], []]
        for mark, text in zip(self.elements, self.elements[1:], strict=False):
            if mark.tag == SVG + "path" and text.tag == SVG + "text" and mark.get("d").count("L") == 1:
                (x, y), (x_end, y_end) = polylines(mark)[0]
                if y == bottom and y_end > y and left <= x <= right:
                    ticks[0].append((x, self.number(text.text)))
                if x == left and x_end < x and top <= y <= bottom:
                    ticks[1].append((y, self.number(text.text)))
        assert min(map(len, ticks)) >= 2
        self.scales = [np.polyfit(*np.transpose(axis), 1) for axis in ticks]

    @staticmethod
    def number(label):
        """The label's value, or its exponent on a logarithmic axis."""
        plain = label.translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789"))
        return float(plain[2:] if label[-1] in "⁰¹²³⁴⁵⁶⁷⁸⁹" else plain)

    def values(self, points):
        return np.stack([np.polyval(self.scales[axis], points[..., axis]) for axis in (0, 1)], axis=-1)

    def lines(self, colour):
        found = (
            line
            for element in self.elements
            if element.get("stroke") == colour
            for line in polylines(element)
        )
        return [
            self.values(line)
            for line in found
            if len(line) > 1 and (self.box[0] <= line).all() and (line <= self.box[1]).all()
        ]

    def background(self):
        """Its pixels, and the place of each."""
        corner = [f"{length:.1f}" for length in self.box[0]]
        pixels = next(
            embedded(e)
            for e in self.elements
            if e.tag == SVG + "image" and [e.get("x"), e.get("y")] == corner
        )
        shares = np.meshgrid(*[(np.arange(count) + 0.5) / count for count in pixels.shape[1::-1]])
        return pixels, self.values(self.box[0] + np.stack(shares, axis=-1) * (self.box[1] - self.box[0]))


def words(path):
    return [element.text for element in ElementTree.parse(path).iter(SVG + "text")]


def assert_are_levels(values):
    """The values cluster at several round numbers, a whole number of equal steps apart."""
    step = next(
        step
        for step in (10, 5, 2, 1, 0.5, 0.2)
        if np.abs(values / step - np.round(values / step)).max() < 0.03
    )
    assert len(np.unique(np.round(values / step))) >= 5


def test_trajectories_are_the_rollouts(plane):
    drawn = Panel(plane / "plots/trajectories.svg").lines(BLUE)
    np.testing.assert_allclose(drawn, stored(plane, "rollout")[:150], atol=1e-3)
    assert {"x[0]", "x[1]", "over the running potential at t = 0.5"} <= set(
        words(plane / "plots/trajectories.svg")
    )


def test_contours_are_level_sets_of_the_potentials_alone(plane):
    x, y = np.concatenate(Panel(plane / "plots/trajectories.svg", 0).lines(CONTOUR)).T
    assert_are_levels(0.5 * (x - 1) ** 2 + y**2)
    x, y = np.concatenate(Panel(plane / "plots/trajectories.svg", 1).lines(CONTOUR)).T
    assert_are_levels(2 * ((x - 3) ** 2 + (y - 1.5) ** 2))


def test_the_png_shows_what_the_svg_does(plane):
    pixels = np.array(Image.open(plane / "plots/trajectories.png")).astype(int)
    root = ElementTree.parse(plane / "plots/trajectories.svg").getroot()
    ends = next(polylines(element) for element in root if element.get("stroke") == "#d55e00")
    columns, rows = (2 * np.concatenate(ends)).astype(int).T
    assert (pixels[rows, columns] == [213, 94, 0]).all()


def test_the_first_density_is_the_initial_gaussian(plane):
    pixels, places = Panel(plane / "plots/density.svg").background()
    viridis = colormaps["viridis"](np.linspace(0, 1, 256))[:, :3] * 255
    shares = np.linalg.norm(pixels[::3, ::3, None] - viridis, axis=-1).argmin(axis=-1) / 255
    peak = float(words(plane / "plots/density.svg")[0].removeprefix("t = 0, peak "))
    exact = np.exp(-(places[::3, ::3] ** 2 / [0.6, 0.3]).sum(axis=-1)) / (2 * np.pi * np.sqrt(0.3 * 0.15))
    assert np.abs(peak * shares - exact).sum() < 0.15 * exact.sum()


def test_the_residual_is_on_a_logarithmic_axis(plane):
    (drawn,) = Panel(plane / "plots/convergence.svg").lines(BLUE)
    np.testing.assert_allclose(
        drawn, np.stack([[1, 2], np.log10(stored(plane, "metrics/residual"))], 1), atol=2e-3
    )


def test_the_epochs_figure_starts_from_the_first_epoch(plane):
    drawn = Panel(plane / "plots/epochs.svg").lines(BLUE)
    np.testing.assert_allclose(drawn, stored(plane, "epochs/000001/particles")[:150], atol=1e-3)


def test_the_animation_follows_the_population(plane):
    film, centres = Image.open(plane / "plots/animation.gif"), []
    for frame in range(0, film.n_frames, 4):
        film.seek(frame)
        red, green, blue = np.array(film.convert("RGB"))[:, : film.width - 100].transpose(2, 0, 1).astype(int)
        centres.append(np.nonzero((green > 150) & (green - blue > 60))[1].mean())
    assert np.corrcoef(centres, stored(plane, "rollout")[:, :, 0].mean(axis=0))[0, 1] > 0.999


def test_nothing_touches_a_figures_edge(plane):
    pictures = list((plane / "plots").glob("*.png"))
    assert len(pictures) == 5
    for path in pictures:
        pixels = np.array(Image.open(path))
        assert (pixels[[0, 1, -2, -1]] == 255).all() and (pixels[:, [0, 1, -2, -1]] == 255).all(), path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_users_text_stays_text(plane):
    page = Page(plane / "plots/report.html")
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    sources = {attributes["alt"]: attributes["src"] for tag, attributes in page.tags if tag == "img"}
    assert list(sources) == ["trajectories", "density", "animation", "policy", "convergence", "epochs"]
    assert base64.b64decode(sources["density"].split(",")[1]) == (plane / "plots/density.svg").read_bytes()
    assert GAME in page.text and "note" + HOSTILE in page.text and "<b>moved&" in page.text
    assert "flow.network.hidden[8]" in page.text
    shown = float(re.search(r"exploitability(\S+)", page.text)[1])
    assert shown == pytest.approx(stored(plane, "certificate/exploitability"), rel=1e-3)


@pytest.fixture
def copy(plane, tmp_path):
    return shutil.copytree(plane, tmp_path / "copy", ignore=shutil.ignore_patterns("plots"))


def test_odd_metrics_stay_text_and_leave_gaps(mfgflow, copy):
    with h5py.File(copy / "run.h5", "r+") as file:
        for name, values in [
            ("<a>&\x01", [np.nan, 1]),
            ("none", [np.nan] * 2),
            ("huge", [-1e300, 1e300]),
            ("w" * 99, [0, 0]),
        ]:
            file["metrics"][name] = np.array(values, float)
    mfgflow("plot", copy, "--figures", "convergence")
    assert "<a>&\ufffd" in words(copy / "plots/convergence.svg")
    assert not re.search("NaN|inf|none<", (copy / "plots/convergence.svg").read_text())


@pytest.mark.parametrize("dimension", [5, 520])
def test_principal_components_match_numpy(mfgflow, dimension):
    folder = mfgflow.run(GAME, dimension=dimension, particles=40, epochs=1).folder
    mfgflow("plot", folder, "--figures", "trajectories")
    rollout = stored(folder, "rollout")
    centred = rollout - rollout.mean(axis=(0, 1))
    _, sizes, directions = np.linalg.svd(centred.reshape(-1, dimension), full_matrices=False)
    drawn, exact = np.array(Panel(folder / "plots/trajectories.svg").lines(BLUE)), centred @ directions[:2].T
    np.testing.assert_allclose(drawn, exact * np.sign((drawn * exact).sum(axis=(0, 1))), atol=2e-3)
    assert f"component 1 ({100 * sizes[0] ** 2 / (sizes**2).sum():.1f}%)" in words(
        folder / "plots/trajectories.svg"
    )


def test_chosen_coordinates_and_one_against_time(mfgflow):
    folder = mfgflow.run(GAME, dimension=4, particles=64, epochs=1, save_as="f16").folder
    particles = stored(folder, "particles")
    chosen = ("--source", "particles", "--paths", 7, "--out", "out")
    mfgflow("plot", folder, "--coordinates", "3,1", "--figures", "trajectories", *chosen)
    terminal = Panel(mfgflow.folder / "out/trajectories.svg", 1)
    np.testing.assert_allclose(terminal.lines(BLUE), particles[:7, :, [3, 1]], atol=1e-3)
    slice_ = np.concatenate(terminal.lines(CONTOUR))
    rest = ((particles[:, -1, [0, 2]].mean(axis=0) - [3, 1]) ** 2).sum()
    assert_are_levels(2 * (((slice_ - [0.75, 1.5]) ** 2).sum(axis=1) + rest))

    mfgflow("plot", folder, "--coordinates", "2", *chosen)
    drawn = np.array(Panel(mfgflow.folder / "out/trajectories.svg").lines(BLUE))
    np.testing.assert_allclose(drawn[..., 1], particles[:7, :, 2], atol=1e-3)
    np.testing.assert_allclose(drawn[0, :, 0], np.linspace(0, 1, 11), atol=1e-3)
    (curve,) = Panel(mfgflow.folder / "out/density.svg").lines("#440154")
    assert np.trapezoid(curve[:, 1], curve[:, 0]) == pytest.approx(1, abs=0.03)


def test_a_long_chain_draws_some_stages_and_any_on_request(mfgflow):
    folder = mfgflow.run("jko.rhai", chain=8, particles=64, epochs=1).folder
    assert "6 of the 8 stages" in mfgflow("plot", folder, "--figures", "stages,convergence").stderr
    titles = [word.split(",")[0] for word in words(folder / "plots/stages.svg") if ", peak" in word]
    assert titles == ["start"] + [f"step{k}" for k in range(1, 9)]
    assert not (folder / "plots/stages/step4").exists()
    mfgflow("plot", folder, "--stage", "step4", "--figures", "trajectories")
    drawn = Panel(folder / "plots/stages/step4/trajectories.svg").lines(BLUE)
    np.testing.assert_allclose(drawn, stored(folder, "stages/step4/rollout"), atol=1e-3)


def test_images_are_shown_pixel_for_pixel(mfgflow, copy):
    random = np.random.default_rng(0)
    shapes = {"source": (12, 7, 6, 3), "translated": (12, 7, 6, 1), "along": (2, 3, 7, 6, 3)}
    sets = {name: random.integers(0, 256, shape, np.uint8) for name, shape in shapes.items()}
    with h5py.File(copy / "run.h5", "r+") as file:
        for name, pixels in sets.items():
            file[f"images/{name}"] = pixels
    mfgflow("plot", copy, "--figures", "images")
    tiles = [
        embedded(element)[::24, ::24]
        for element in ElementTree.parse(copy / "plots/images.svg").iter(SVG + "image")
    ]
    expected = [
        *sets["source"][:10],
        *sets["translated"][:10].repeat(3, axis=3),
        *sets["along"].reshape(6, 7, 6, 3),
    ]
    np.testing.assert_array_equal(tiles, expected)


def test_a_run_is_plotted_while_it_goes_on(mfgflow):
    settings = ["--set", "epochs=999999", "--set", "tolerance=0", "--set", "particles=64"]
    command = [BINARY, "run", mfgflow.script(GAME), "--out", "live", "--threads", "1", *settings]
    with subprocess.Popen(command, cwd=mfgflow.folder, stderr=subprocess.DEVNULL) as process:
        try:
            live = mfgflow.folder / "live"
            while not (
                (live / "run.h5").exists()
                and json.loads(mfgflow("inspect", live, "--json").stdout)["particles"]
            ):
                assert process.poll() is None
                time.sleep(0.1)
            mfgflow("plot", live, "--figures", "trajectories,convergence")
            assert "leave --source out" in mfgflow("plot", live, "--source", "rollout", status=2).stderr
        finally:
            process.kill()
    text = Page(live / "plots/report.html").text
    assert "live: running" in text and "64 trajectories of the optimised particles" in text


def test_a_failed_run_gets_a_report_with_its_error(mfgflow):
    script = "solve(game(#{ initial: gaussian([0], 1), running: potential(|x| ln(x[0]) ** 2) }));"
    folder = mfgflow.run(script, status=1).folder
    assert "only the report" in mfgflow("plot", folder).stderr
    with h5py.File(folder / "run.h5") as file:
        assert file.attrs["error"] in Page(folder / "plots/report.html").text


def test_one_player_at_rest_can_be_drawn(mfgflow):
    script = "solve(game(#{ initial: samples([[1, 1, 1]]) }), #{ particles: 1, steps: 1, epochs: 1 });"
    folder = mfgflow.run(script).folder
    mfgflow("plot", folder, "--figures", "trajectories,density,convergence")
    for path in (folder / "plots").glob("*.svg"):
        assert not re.search("NaN|inf", re.sub('base64,[^"]*', "", path.read_text()))


def test_missing_parts_cost_only_their_own_figures(mfgflow, copy):
    shutil.rmtree(copy / "epochs")
    (copy / "potentials.json").write_text('{"format_version": 1, "running": [[{"x": 9}]], "terminal": []}')
    log = mfgflow("plot", copy, "--figures", "trajectories,epochs").stderr
    assert "no contours" in log and "epoch 1 is left out" in log
    assert {path.name for path in (copy / "plots").iterdir()} == {
        "trajectories.png",
        "trajectories.svg",
        "report.html",
    }


def test_potentials_of_format_1_are_still_read(mfgflow, copy):
    steps = [
        {"x": 0},
        {"apply": ["Square", [0]]},
        "time",
        {"apply": ["Divide", [1, 2]]},
        {"x": 1},
        {"apply": ["Add", [3, 4]]},
    ]
    (copy / "potentials.json").write_text(
        json.dumps({"format_version": 1, "running": [steps, [{"constant": 0.25}]], "terminal": []})
    )
    mfgflow("plot", copy, "--figures", "trajectories")
    x, y = np.concatenate(Panel(copy / "plots/trajectories.svg").lines(CONTOUR)).T
    assert_are_levels(2 * x**2 + y + 0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--coordinates 0,2", "run from 0 to 1"),
        ("--coordinates 1,1", "two different"),
        ("--components 0,1", "counted from 1"),
        ("--times 0,2", "from 0 to 1"),
        ("--stage first", "no stage `first`"),
        ("--figures densty", "density"),
    ],
)
def test_a_bad_option_is_refused_and_writes_nothing(mfgflow, plane, arguments, message):
    assert message in mfgflow("plot", plane, "--out", "out", *arguments.split(), status=2).stderr
    assert not (mfgflow.folder / "out").exists()


def test_a_run_ends_with_the_command_that_plots_it(mfgflow):
    last = mfgflow(
        "run", mfgflow.script(GAME), "--set", "particles=16", "--out", "it's $here"
    ).stdout.splitlines()[-1]
    assert shlex.split(last.removeprefix("for pictures: ")) == ["mfgflow", "plot", "it's $here"]


def test_a_policy_is_drawn_in_the_games_own_time(mfgflow):
    """Against (x − 3)² at time 2, the best control is (3 − x) / (2.5 − t)."""
    game = "initial: gaussian([1], 0.2), horizon: 2, noise: 0.4, terminal: potential(|x| (x[0] - 3) ** 2)"
    folder = mfgflow.run(f"solve(game(#{{ {game} }}));").folder
    mfgflow("plot", folder, "--figures", "policy,trajectories", "--times", "0,2", "--paths", 5)
    assert {"t = 0", "t = 2"} <= set(words(folder / "plots/policy.svg"))
    paths = np.array(Panel(folder / "plots/trajectories.svg").lines(BLUE))
    controls = np.array(Panel(folder / "plots/policy.svg", 2).lines(BLUE))
    assert paths.shape[0] == 5 and controls[..., 0].max() == pytest.approx(2, abs=0.01)
    assert controls[..., 1] == pytest.approx((3 - paths[..., 1]) / (2.5 - paths[..., 0]), abs=0.03)
