"""Results in other tools, each read back by its usual reader."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from conftest import ROOT, Program, cannot_run
from interruption import datasets
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

NAMES = ["größe", "time", "=1+1"]
SCALES = ("particle", "coordinate", "control", "epoch")
NAMED = """
save("grid", [[1, 2, 3], [4, 5, 6]]);
save("a-b", [7, 8]);
save("a.b", [9]);
save("none", []);
solve(game(#{ initial: samples("starts.csv"), horizon: 2, terminal: potential(|x| norm2(x - 1)) }),
    #{ particles: 64, steps: 4, epochs: 2, save_as: "f16", flow: #{ updates: 20 } });"""
TWO = """
let a = game(#{ initial: gaussian([0.0], 1), noise: 0.3,
    terminal: potential(|x| norm2(x - average("b", |y| y[0]))) });
let b = game(#{ initial: gaussian(ones(4), 1), controls: 2, dynamics: |x, u| [u[0], u[1], x[0], x[1]],
    terminal: potential(|x| norm2(x)) });
solve(#{ a: a, b: b }, #{ name: "both", particles: 64, steps: 4, epochs: 1, updates: 2 });"""


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    program = Program(tmp_path_factory.mktemp("named"))
    starts = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=NAMES)
    starts.to_csv(program.folder / "starts.csv", index=False)
    return program.run(NAMED).folder


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return Program(tmp_path_factory.mktemp("two")).run(TWO).folder


def export(mfgflow, run, name, *flags):
    mfgflow("export", run, "--output", name, *flags)
    return mfgflow.folder / name


def results(run):
    return {name: values for name, values in datasets(run).items() if name.split("/")[-1] not in SCALES}


def check_labels(opened, run):
    assert opened["rollout"].dims == opened["particles"].dims == ("particle", "time", "coordinate")
    assert opened["controls"].dims == ("particle", "time", "control")
    assert list(opened["coordinate"].values) == NAMES
    found = opened["rollout"].sel(time=1.0, coordinate="time", particle=5)
    assert found == datasets(run)["/rollout"][5, 2, 1]


def test_xarray_knows_the_axes_of_a_run(named):
    with xr.open_dataset(named / "run.h5", engine="h5netcdf") as run:
        check_labels(run, named)
    with xr.open_dataset(named / "run.h5", engine="h5netcdf", group="metrics") as metrics:
        assert metrics["residual"].dims == ("epoch",)
    with xr.open_dataset(named / "epochs/000001.h5", engine="h5netcdf") as epoch:
        assert list(epoch["particles"]["coordinate"].values) == NAMES


def test_hdf5s_own_library_accepts_the_scales(two):
    with h5py.File(two / "run.h5") as file:
        run = file["stages/both/populations/b"]
        assert [axis[0].name for axis in run["controls"].dims] == ["/particle", "/time", "/control"]
        assert run["time"].is_scale and h5py.h5ds.is_attached(run["rollout"].id, run["time"].id, 1)
        assert (list(run["coordinate"]), list(run["epoch"])) == ([0, 1, 2, 3], [1])


def check_netcdf(path, run):
    with netCDF4.Dataset(path) as file, h5py.File(run / "run.h5") as stored:
        assert (file.status, file.seed) == (stored.attrs["status"], stored.attrs["seed"])
        for name, values in results(run).items():
            np.testing.assert_array_equal(file[name][...], values)
            assert not any("phony" in axis for axis in file[name].dimensions), name


def test_netcdf_holds_the_whole_run_in_one_file(mfgflow, named, two):
    for run in (two, named):
        shutil.copytree(run, mfgflow.folder / "copy")
        path = export(mfgflow, "copy", "run.nc")
        shutil.rmtree(mfgflow.folder / "copy")
        check_netcdf(path, run)
    for engine in ("netcdf4", "h5netcdf"):
        with xr.open_dataset(path, engine=engine) as opened:
            check_labels(opened, named)
    with xr.open_datatree(export(mfgflow, two, "two.nc"), engine="netcdf4") as tree:
        assert tree["stages/both/populations/b"]["controls"].sizes["control"] == 2
    with xr.open_dataset(export(mfgflow, two, "a.nc", "--population", "a")) as alone:
        np.testing.assert_array_equal(alone["rollout"], datasets(two)["/stages/both/populations/a/rollout"])


def test_the_table_has_a_row_for_each_particle_and_time(mfgflow, named):
    table, stored = pd.read_csv(export(mfgflow, named, "run.csv")), datasets(named)
    assert list(table) == ["particle", "time", "größe", "time_", "'=1+1", "u0", "u1", "u2"]
    np.testing.assert_array_equal(table["particle"], np.arange(64).repeat(5))
    np.testing.assert_array_equal(table["time"], np.tile([0, 0.5, 1, 1.5, 2], 64))
    both = np.concatenate([stored["/rollout"], stored["/controls"]], axis=2)
    np.testing.assert_array_equal(table.to_numpy(np.float32)[:, 2:], both.reshape(-1, 6))
    particles = pd.read_csv(export(mfgflow, named, "run.csv", "--source", "particles"))
    np.testing.assert_array_equal(particles.to_numpy(np.float32)[:, 2:], stored["/particles"].reshape(-1, 3))


def test_populations_share_a_table(mfgflow, two):
    table, stored = pd.read_csv(export(mfgflow, two, "two.csv")), datasets(two)
    for name, states, controls in [("a", ["x0"], ["u0"]), ("b", ["x0", "x1", "x2", "x3"], ["u0", "u1"])]:
        rows = table[table["population"] == name].dropna(axis=1)
        assert set(rows) == {"population", "particle", "time", *states, *controls}
        for columns, what in [(states, "rollout"), (controls, "controls")]:
            expected = stored[f"/stages/both/populations/{name}/{what}"].reshape(-1, len(columns))
            np.testing.assert_array_equal(rows[columns].to_numpy(np.float32), expected)


def test_scipy_reads_the_mat_file(mfgflow, named):
    run, stored = scipy.io.loadmat(export(mfgflow, named, "run.mat"), simplify_cells=True), datasets(named)
    np.testing.assert_array_equal(run["rollout"], stored["/rollout"])
    np.testing.assert_array_equal(run["epochs"]["x000001"]["particles"], stored["/epochs/000001/particles"])
    np.testing.assert_array_equal(run["metrics"]["cost"], stored["/metrics/cost"])
    arrays = {name: np.asarray(values).tolist() for name, values in run["arrays"].items()}
    assert arrays == {"grid": [[1, 2, 3], [4, 5, 6]], "a_b": [7, 8], "a_b_2": 9, "none": []}
    assert (list(run["coordinate"]), run["script"]) == (NAMES, NAMED)
    assert json.loads(run["settings"])["particles"] == 64


def test_octave_reads_the_mat_file(mfgflow, named):
    if not shutil.which("octave-cli"):
        cannot_run("Octave is not installed")
    code = f"""run = load('{export(mfgflow, named, "run.mat")}');
        printf('%.9g %.9g %s %s', run.rollout(6, 3, 2), run.arrays.grid(2, 1), ...
            run.coordinate{{1}}, run.method)"""
    done = subprocess.run(["octave-cli", "--eval", code], capture_output=True, encoding="utf-8", check=True)
    position, *rest = done.stdout.split()
    assert (np.float32(position), rest) == (datasets(named)["/rollout"][5, 2, 1], ["4", "größe", "particles"])


def series(path):
    """The positions and controls of each part at each time."""
    found = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        assert grid.GetNumberOfCells() == grid.GetNumberOfPoints()
        arrays = [grid.GetPoints().GetData(), grid.GetPointData().GetArray("control")]
        found[entry.get("name"), float(entry.get("timestep"))] = [
            vtk_to_numpy(array).copy() for array in arrays if array
        ]
    return found


def test_vtk_reads_the_series(mfgflow, named, two):
    found, stored = series(export(mfgflow, named, "a&b.pvd")), datasets(named)
    assert list(found) == [("players", time) for time in (0, 0.5, 1, 1.5, 2)]
    np.testing.assert_array_equal(
        found["players", 1.5], [stored["/rollout"][:, 3], stored["/controls"][:, 3]]
    )
    found = series(export(mfgflow, two, "b.pvd", "--population", "b", "--coordinates", "3,1"))
    ends = datasets(two)["/stages/both/populations/b/rollout"][:, -1]
    np.testing.assert_array_equal(found["players", 1][0], np.c_[ends[:, [3, 1]], np.zeros(64)])


@pytest.mark.parametrize("version", sorted(path.name for path in (ROOT / "tests/formats").iterdir()))
def test_every_format_version_exports(mfgflow, version):
    for name in ("finished", "interrupted", "images", "noisy", "populations"):
        run = ROOT / "tests/formats" / version / name
        if run.exists():
            check_netcdf(export(mfgflow, run, "run.nc"), run)
            assert "status" in scipy.io.loadmat(export(mfgflow, run, "run.mat"))
    run = ROOT / "tests/formats" / version / "finished"
    rollout = datasets(run)["/rollout"]
    np.testing.assert_allclose(
        pd.read_csv(export(mfgflow, run, "run.csv"))["x0"], rollout[..., 0].ravel(), 1e-6
    )
    np.testing.assert_array_equal(
        series(export(mfgflow, run, "run.pvd"))["players", 1][0][:, 0], rollout[:, -1, 0]
    )


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--output", "run.xlsx"], ".nc for netCDF4"),
        (["--output", "missing/run.nc"], "create it first"),
        (["--output", "run.pvd"], "--coordinates 0,1"),
        (["--output", "run.csv", "--coordinates", "0"], "leave --coordinates out"),
        (["--output", "run.mat", "--source", "rollout"], "leave --source out"),
        (["--output", "run.nc", "--population", "c"], "give one of: a, b"),
        (["--output", "run.nc", "--stage", "bot"], "did you mean `both`?"),
    ],
)
def test_a_bad_request_is_refused_and_writes_nothing(mfgflow, two, flags, remedy):
    assert remedy in mfgflow("export", two, *flags, status=2).stderr
    assert list(mfgflow.folder.iterdir()) == []


def test_a_run_that_lacks_a_file_leaves_the_old_export(mfgflow, named):
    shutil.copy(named / "run.h5", mfgflow.folder)
    (mfgflow.folder / "run.nc").write_text("old")
    assert "whole copy" in mfgflow("export", ".", "--output", "run.nc", status=2).stderr
    assert (mfgflow.folder / "run.nc").read_text() == "old"
