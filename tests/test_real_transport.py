"""Transport on sets that are small, dirty, weighted or oddly scaled, against maps that are known."""

import csv
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm


def bend(x):
    """The gradient of a convex function, and so an optimal map."""
    return np.column_stack([x[:, 0] + 1.5 * np.tanh(2 * x[:, 0]), 0.5 * x[:, 1:] + 1])


def gaussian_map(source, target, points):
    root = sqrtm(np.cov(source.T))
    matrix = np.linalg.solve(root, np.linalg.solve(root, sqrtm(root @ np.cov(target.T) @ root)).T)
    return (points - source.mean(0)) @ matrix + target.mean(0)


def error(found, truth):
    """Of each column, in percent of its variance."""
    return 100 * ((found - truth) ** 2).mean(0) / truth.var(0)


def l2_uvp(found, truth):
    return 100 * ((found - truth) ** 2).mean(0).sum() / truth.var(0).sum()


def transport(mfgflow, source, target, script="transport.rhai", **parameters):
    """A data frame is given as CSV. The result has the run's `warnings` by kind, and its `certificate`."""
    for side, points in {"source": source, "target": target}.items():
        parameters[side] = f"{side}.csv" if isinstance(points, pd.DataFrame) else f"{side}.npy"
        path = mfgflow.folder / parameters[side]
        points.to_csv(path, index=False) if isinstance(points, pd.DataFrame) else np.save(path, points)
    done = mfgflow.run(script, "--threads", "1", **parameters)
    with h5py.File(done.folder / "run.h5") as run:
        done.warnings = {each["kind"]: each["message"] for each in json.loads(run.attrs["warnings"])}
        done.certificate = {name: value[()] for name, value in run["certificate"].items()}
    return done


def normal(seed, count, dimension):
    """A source, the points whose images are the target, and fresh points."""
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(rows, dimension)) for rows in (count, count, 2000)]


@pytest.mark.parametrize(
    ("dimension", "count"),
    [pytest.param(8, 128, marks=pytest.mark.quick), (2, 60), (16, 128), (32, 300), (50, 500), (32, 1000)],
)
def test_few_points_give_a_map_no_worse_than_the_gaussian_one(mfgflow, dimension, count):
    source, other, fresh = normal(1, count, dimension)
    done = transport(mfgflow, source, other + 1)
    found = l2_uvp(mfgflow.apply(done.folder, fresh), fresh + 1)
    # In many dimensions, shrinking gains much on these round sets.
    most = 1.3 if dimension == 2 else 0.8
    assert found < most * l2_uvp(gaussian_map(source, other + 1, fresh), fresh + 1)
    assert ("few_points" in done.warnings) == (count < 1000)
    assert dimension == 2 or 0.3 < done.certificate["map_uncertainty"] / found < 3
    assert "epochs" not in " ".join(done.warnings.values())


def test_shrinking_keeps_thin_directions_that_are_real(mfgflow):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    thin, stretch = (turn * np.geomspace(*ends, 12) @ turn.T for ends in [(0.02, 2), (10, 0.5)])
    source, other, fresh = (points @ thin for points in normal(2, 400, 12))
    found = mfgflow.apply(transport(mfgflow, source, other @ stretch).folder, fresh)
    simple = gaussian_map(source, other @ stretch, fresh)
    assert l2_uvp(found, fresh @ stretch) < 1.3 * l2_uvp(simple, fresh @ stretch)


def test_fewer_points_than_dimensions(mfgflow):
    source, other, fresh = normal(3, 60, 100)
    done = transport(mfgflow, source, other + 1)
    assert ((mfgflow.apply(done.folder, fresh) - fresh) ** 2).sum(1).mean() == pytest.approx(100, rel=0.1)
    assert "60 points are few in 100 dimensions" in done.warnings["few_points"]


@pytest.mark.parametrize(("dimension", "count"), [pytest.param(2, 1000, marks=pytest.mark.quick), (10, 3000)])
def test_a_bent_map_is_learned_where_the_points_suffice(mfgflow, dimension, count):
    source, other, fresh = normal(4, count, dimension)
    done = transport(mfgflow, source, bend(other))
    simple = l2_uvp(gaussian_map(source, bend(other), fresh), bend(fresh))
    assert l2_uvp(mfgflow.apply(done.folder, fresh), bend(fresh)) < 0.3 * simple
    assert done.warnings == {}
    with h5py.File(done.folder / "run.h5") as run:
        assert np.isin(run["particles"][:, 0], source.astype("f4")).all()


@pytest.mark.parametrize(("dimension", "bends", "count", "share"), [(24, 1, 2500, 0.35), (8, 8, 2000, 0.5)])
def test_bends_are_found_along_any_of_many_directions(mfgflow, dimension, bends, count, share):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dimension, dimension)))[0][:, :bends]
    source, other, fresh = normal(21, count, dimension)
    target, truth = (x + 1.5 * np.tanh(2 * x @ turn) @ turn.T for x in (other, fresh))
    done = transport(mfgflow, source, target)
    simple = l2_uvp(gaussian_map(source, target, fresh), truth)
    assert l2_uvp(mfgflow.apply(done.folder, fresh), truth) < share * simple
    assert done.warnings == {}


BUDGETED = """
    let source = gaussian(zeros(8), 1);
    let target = uniform(zeros(8), zeros(8).map(|zero| 1));
    let terminal = transport_weight(source, target) * kl(target, #{ COST });
    solve(game(#{ initial: source, terminal: terminal }), #{ seconds: 0.01 });
"""


def test_a_short_budget_narrows_only_the_networks_that_the_script_leaves_open(mfgflow):
    def widths(cost):
        with h5py.File(mfgflow.run(BUDGETED.replace("COST", cost)).folder / "run.h5") as run:
            settings = json.loads(run.attrs["settings"])
        return [settings[part]["network"]["hidden"] for part in ("kl", "flow")]

    assert widths("") == [[48, 48, 48], [64, 64, 64]]
    assert widths("hidden: [100, 100]") == [[100, 100], [64, 64, 64]]


def test_a_large_set_is_stopped_by_its_own_held_out_points(mfgflow):
    """The Gaussian map is the true one here, so whatever is learned is noise."""
    source, other, fresh = normal(5, 42_000, 8)
    script = """
        let source = samples(param("source"));
        let target = samples(param("target"));
        let pair = game(#{ initial: source, terminal: transport_weight(source, target) * kl(target) });
        solve(pair, #{ epochs: 10, updates: 32, particles: 4096, early_stopping: param("stops", true) });
    """
    stopped, unstopped = (transport(mfgflow, source, other + 1, script, stops=s) for s in (True, False))
    errors = [l2_uvp(mfgflow.apply(done.folder, fresh), fresh + 1) for done in (stopped, unstopped)]
    assert [done.certificate["kept_epoch"] for done in (stopped, unstopped)] == [0, 7]
    assert errors[0] < 1.3 * l2_uvp(gaussian_map(source, other + 1, fresh), fresh + 1) < errors[1]


@pytest.mark.parametrize("side", [0, 1])
def test_a_wild_row_is_named_and_does_not_spoil_the_map(mfgflow, side):
    source, other, fresh = normal(6, 1000, 2)
    sets = [source, bend(other)]
    clean = transport(mfgflow, *sets)
    sets[side] = np.insert(sets[side], 7, -9999, axis=0)
    dirty = transport(mfgflow, *sets)
    errors = [l2_uvp(mfgflow.apply(done.folder, fresh), bend(fresh)) for done in (clean, dirty)]
    assert errors[1] < 1.2 * errors[0] < 0.3 * l2_uvp(gaussian_map(source, bend(other), fresh), bend(fresh))
    assert "outliers" not in clean.warnings
    assert dirty.warnings["outliers"].startswith(("source.npy", "target.npy")[side])
    assert ": row 7 (" in dirty.warnings["outliers"]


def test_a_small_distant_cluster_gets_its_share(mfgflow):
    source, target, fresh = normal(7, 3000, 2)
    target[:120, 0] += 40
    done = transport(mfgflow, source, target)
    assert "outliers" not in done.warnings
    assert (mfgflow.apply(done.folder, fresh)[:, 0] > 20).mean() == pytest.approx(0.04, abs=0.015)


@pytest.mark.quick
def test_columns_are_matched_by_name(mfgflow):
    source, target, fresh = (
        pd.DataFrame(points * [0.5, 0.1] + [10, -3], columns=["lon", "lat"]) for points in normal(8, 500, 2)
    )
    done = transport(mfgflow, source, target[["lat", "lon"]])
    assert done.certificate["transport_cost"] < 0.01 and "column_names" not in done.warnings

    fresh.assign(id=range(len(fresh)), name="a")[["id", "lat", "name", "lon"]].to_csv(
        mfgflow.folder / "new.csv"
    )
    mfgflow("apply", done.folder, "--input", "new.csv", "--output", "moved.csv")
    assert (mfgflow.folder / "moved.csv").read_text().startswith("# lon,lat\n")
    moved = np.loadtxt(mfgflow.folder / "moved.csv", delimiter=",")
    assert moved == pytest.approx(mfgflow.apply(done.folder, fresh.to_numpy()), abs=1e-5)

    renamed = transport(mfgflow, source, target[["lat", "lon"]].rename(columns={"lat": "latitude"}))
    assert "`latitude` with `lat`" in renamed.warnings["column_names"]
    assert renamed.certificate["transport_cost"] < 0.01
    listed = transport(mfgflow, source, target, target_columns="lat,lon")
    assert listed.certificate["transport_cost"] == pytest.approx(2 * 13**2, rel=0.05)


@pytest.mark.parametrize(
    ("before", "after"), [([100, 0.01], [100, 0.01]), ([1, 1], [100, 0.01]), ([0.01, 1], [1, 0.01])]
)
def test_each_column_is_right_on_its_own_scale(mfgflow, before, after):
    source, other, fresh = normal(9, 3000, 2)
    done = transport(mfgflow, source * before, bend(other) * after)
    # The Gaussian map leaves 5% in the first column.
    assert error(mfgflow.apply(done.folder, fresh * before), bend(fresh) * after).max() < 0.7
    assert done.warnings == {}


@pytest.mark.parametrize("is_bent", [False, True])
def test_a_stretch_along_turned_axes(mfgflow, is_bent):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    source, other, fresh = normal(12, 3000, 3)
    target, truth = ((bend(x) if is_bent else x) * [100, 0.01, 1] for x in (other, fresh))
    done = transport(mfgflow, source @ turn, target @ turn)
    found = mfgflow.apply(done.folder, fresh @ turn)
    assert error(found @ turn.T, truth).max() < 0.7
    assert done.warnings == {}
    assert mfgflow.apply(done.folder, found, "--reverse") == pytest.approx(fresh @ turn, abs=0.02)


def test_the_log_density_holds_where_each_axis_has_its_own_pace(mfgflow):
    script = """
        let lumps = [-1, 1].map(|side| gaussian([4 * side, 0.5], [[9, 0.5], [0.5, 0.1]]));
        let start = gaussian(zeros(2), 1);
        let terminal = transport_weight(start, mixture(lumps)) * kl(mixture(lumps));
        let options = #{ epochs: 8, updates: 32, turn_frame: true };
        let flow = solve(game(#{ initial: start, terminal: terminal }), options);
        save("log", flow.log_density(load("ends.npy"), 1));
        save("starts", flow.pull(load("ends.npy")));
    """
    centres, step = np.random.default_rng(0).normal([0, 0.5], [4, 0.2], (40, 2)), np.array([0.04, 0.004])
    shifts = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * step
    np.save(mfgflow.folder / "ends.npy", (centres + shifts[:, None]).reshape(-1, 2))
    with h5py.File(mfgflow.run(script).folder / "run.h5") as run:
        found, starts = run["arrays/log"][:40], run["arrays/starts"][:].reshape(5, 40, 2).astype(float)
    jacobians = np.stack([starts[1] - starts[2], starts[3] - starts[4]], axis=-1) / (2 * step)
    truth = -(starts[0] ** 2).sum(1) / 2 - np.log(2 * np.pi) + np.log(np.linalg.det(jacobians))
    assert found == pytest.approx(truth, abs=0.03)


WEIGHED = """
    let source = samples(param("source"));
    let target = samples(param("target"), #{ mass: "w" });
    let method = param("method");
    if method == "ot_cfm" {
        baseline(method, source, target, #{ epochs: 4, flow: #{ batch: 128 } });
    } else {
        let weight = if method == "density" { 60 } else { transport_weight(source, target) };
        solve(game(#{ initial: source, terminal: weight * kl(target, #{ estimator: method }) }));
    }
"""


@pytest.mark.parametrize("method", ["dual", "classifier", "density", "ot_cfm"])
def test_masses_reach_every_estimator_and_the_measures(mfgflow, method):
    """Even points, weighted by the density of N(1, 0.5²), stand for that distribution."""
    rng = np.random.default_rng(10)
    places, fresh = rng.uniform(-3, 3, 6000), rng.normal(size=(2000, 1))
    target = pd.DataFrame({"w": np.exp(-2 * (places - 1) ** 2), "x": places})
    done = transport(mfgflow, rng.normal(size=(4000, 1)), target, WEIGHED, method=method)
    assert l2_uvp(mfgflow.apply(done.folder, fresh), 1 + 0.5 * fresh) < 1
    assert method == "density" or done.certificate["sliced_wasserstein"] < 0.15


def test_weighted_points_give_the_map_of_a_sample_drawn_by_their_weights(mfgflow):
    rng = np.random.default_rng(11)
    wide, fresh = 1.4 * rng.normal(size=(2, 3000, 2)), rng.normal(size=(2000, 2))
    # Both sets are too wide and off centre, and their weights make them standard normal again.
    moved = wide + [[[0.5, 0]], [[-0.5, 0]]]
    masses = np.exp(0.5 * ((wide / 1.4) ** 2 - moved**2).sum(2))
    sets = [pd.DataFrame(points, columns=["x", "y"]) for points in (moved[0], bend(moved[1]))]
    weighed = transport(
        mfgflow, *(each.assign(w=mass) for each, mass in zip(sets, masses, strict=True)), mass="w"
    )
    drawn = transport(
        mfgflow,
        *(
            each.sample(9000, replace=True, weights=mass, random_state=0)
            for each, mass in zip(sets, masses, strict=True)
        ),
    )
    first, second = (mfgflow.apply(done.folder, fresh) for done in (weighed, drawn))
    unweighed = transport(mfgflow, *sets)
    assert l2_uvp(first, second) < l2_uvp(second, bend(fresh))
    assert l2_uvp(first, bend(fresh)) < 0.2 * l2_uvp(mfgflow.apply(unweighed.folder, fresh), bend(fresh))


@pytest.mark.quick
def test_no_cell_of_a_sweeps_table_is_a_formula(mfgflow):
    values = ["=1+1", "@SUM(1)", "+A1", "-A1", " =A1", "a;=A1", "-1.5", "+2", "a-b"]
    script = mfgflow.script('param("note", "");')
    mfgflow("sweep", script, "--out", "grid", "--vary", "note=" + ",".join(values))
    rows = csv.DictReader((mfgflow.folder / "grid" / "table.csv").read_text().splitlines())
    cells = [row["note"].replace(" ", "") for row in rows]
    assert cells == ["'=1+1", "'@SUM(1)", "'+A1", "'-A1", "'=A1", "a;'=A1", "-1.5", "+2", "a-b"]
