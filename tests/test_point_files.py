"""Files of points, each written by its usual writer; their rows, columns and masses."""

import datetime
import gzip
import re
import resource
import subprocess
import zipfile

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from conftest import BINARY

pytestmark = pytest.mark.quick

rng = np.random.default_rng(0)
# Eighths, which every type of float holds exactly.
X = np.where(rng.random((50, 4)) < 0.6, rng.integers(-40, 40, (50, 4)) / 4 + 0.125, 0)
NAMES = ["a", "b", "c d", "% e"]
DAYS = np.arange(50) % 3 * 7
KINDS = np.array(["stem", "T, mature"])[np.arange(50) % 2]


def stored(mfgflow, expression):
    with h5py.File(mfgflow.run(f'save("found", {expression});').folder / "run.h5") as run:
        return run["arrays/found"][:]


def assert_holds(mfgflow, spec, truth, options=""):
    """`load` keeps the order. A draw of `samples` as large as the set gives each of its points once."""
    assert np.array_equal(stored(mfgflow, f'load("{spec}", #{{ {options} }})'), truth), spec
    drawn = stored(mfgflow, f'sample(samples("{spec}", #{{ {options} }}), {len(truth)})')
    assert sorted(map(tuple, drawn)) == sorted(map(tuple, truth)), spec


def refusal(mfgflow, spec, options=""):
    return mfgflow("check", mfgflow.script(f'samples("{spec}", #{{ {options} }});'), status=2).stderr


def write_cells(path, matrix, frame):
    cells = anndata.AnnData(matrix, obs=frame.rename(index=str), var=pd.DataFrame(index=NAMES))
    cells.obsm["X_pca"], cells.layers["twice"] = X[:, :2] + 1, 2 * matrix
    cells.write_h5ad(path, compression="gzip")


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix, np.array])
def test_anndata(mfgflow, form):
    write_cells(mfgflow.folder / "cells.h5ad", form(X), pd.DataFrame({"day": DAYS, "kind": KINDS}))
    for member, truth in [("", X), (":/X", X), (":layers/twice", 2 * X), (":/obsm/X_pca", X[:, :2] + 1)]:
        assert_holds(mfgflow, f"cells.h5ad{member}", truth)
    assert_holds(mfgflow, "cells.h5ad:/X", X[DAYS == 7][:, [2, 0]], 'columns: "c d,a", rows: "day=7"')
    assert_holds(mfgflow, "cells.h5ad:/obsm/X_pca", X[1::2, :2] + 1, 'rows: "kind=T, mature"')
    assert "did you mean `day`" in refusal(mfgflow, "cells.h5ad", 'rows: "dya=7"')


def test_sparse_matrices_of_scipy(mfgflow):
    square, folder = X[:4], mfgflow.folder
    cases = {
        "general": (scipy.sparse.coo_array(X), {}),
        "dense": (X, {}),
        "symmetric": (scipy.sparse.coo_array(square + square.T), {"symmetry": "symmetric"}),
        "skew": (square - square.T, {"symmetry": "skew-symmetric"}),
        "pattern": (scipy.sparse.coo_array(1.0 * (X != 0)), {"field": "pattern"}),
    }
    for name, (matrix, options) in cases.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", matrix, comment="made by a test", **options)
        assert_holds(mfgflow, f"{name}.mtx", scipy.sparse.coo_array(matrix).toarray())
    text = (folder / "general.mtx").read_text()
    (folder / "packed.mtx.gz").write_bytes(gzip.compress(text.encode()))
    assert_holds(mfgflow, "packed.mtx.gz", X)
    (folder / "short.mtx").write_text(text[: text.rindex("\n", 0, -1)])
    assert "truncated" in refusal(mfgflow, "short.mtx")
    for form in ("csr", "csc"):
        scipy.sparse.save_npz(folder / "sparse.npz", scipy.sparse.coo_array(X).asformat(form))
        assert_holds(mfgflow, "sparse.npz", X)


def test_a_few_columns_of_a_sparse_matrix_too_large_to_be_dense(mfgflow):
    vast = scipy.sparse.coo_array(([1.5, 2.5], ([3, 999_999], [7, 999_999])), shape=(10**6, 10**6))
    scipy.io.mmwrite(mfgflow.folder / "vast.mtx", vast)
    assert "choose fewer `columns`" in refusal(mfgflow, "vast.mtx")
    assert stored(mfgflow, 'load("vast.mtx", #{ columns: "7,999999" })').sum(0).tolist() == [1.5, 2.5]


@pytest.mark.parametrize("is_packed", [False, True])
def test_matlabs_default_files(mfgflow, is_packed):
    whole = (8 * X).astype("i2")
    variables = {"X": X, "single": X.astype("f4"), "whole": whole, "sparse": scipy.sparse.csc_matrix(X)}
    others = {"title": "text", "settings": {"a": 1}, "z": X + 1j}
    scipy.io.savemat(mfgflow.folder / "many.mat", others | variables, do_compression=is_packed)
    scipy.io.savemat(mfgflow.folder / "one.mat", {"title": "text", "X": X}, do_compression=is_packed)
    assert_holds(mfgflow, "one.mat", X)
    for name in variables:
        assert_holds(mfgflow, f"many.mat:{name}", whole if name == "whole" else X)
    for member, words in [("", "several arrays"), (":settings", "plain matrix"), (":z", "complex")]:
        assert words in refusal(mfgflow, f"many.mat{member}")


@pytest.mark.parametrize("compression", [None, "snappy", "gzip", "zstd", "lz4"])
def test_parquet(mfgflow, compression):
    frame = pd.DataFrame(X, columns=NAMES, index=np.arange(50) ** 2).astype({"b": "f4"})
    frame.to_parquet(mfgflow.folder / "plain.parquet", compression=compression, row_group_size=16)
    assert_holds(mfgflow, "plain.parquet", X)


def test_parquet_lists_are_columns(mfgflow):
    pd.DataFrame({"embedding": list(X), "kind": KINDS}).to_parquet(mfgflow.folder / "lists.parquet")
    assert_holds(mfgflow, "lists.parquet", X[::2], 'rows: "kind=stem"')


def test_workbooks(mfgflow):
    frame = pd.DataFrame(X, columns=NAMES)
    frame.to_excel(mfgflow.folder / "indexed.xlsx")
    pd.DataFrame(X).to_excel(mfgflow.folder / "numbered.xlsx")
    with pd.ExcelWriter(mfgflow.folder / "two.xlsx") as writer:
        frame.to_excel(writer, sheet_name="before", index=False)
        (2 * frame).to_excel(writer, sheet_name="after all", index=False)
    book = openpyxl.Workbook()
    for row in [["Readings of May"], [], [None, *NAMES], *([None, *row] for row in X.tolist())]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(mfgflow.folder / "titled.xlsx")
    for spec in ("indexed.xlsx", "numbered.xlsx", "two.xlsx:before", "titled.xlsx"):
        assert_holds(mfgflow, spec, X)
    assert_holds(mfgflow, "two.xlsx:after all", 2 * X[:, 3:], 'columns: "% e"')
    assert "several sheets (before, after all)" in refusal(mfgflow, "two.xlsx")
    book.active["C9"] = "oops"
    book.save(mfgflow.folder / "titled.xlsx")
    assert "line 9, column `b` is `oops`" in refusal(mfgflow, "titled.xlsx")


@pytest.mark.parametrize("is_zip", [True, False])
def test_tensors(mfgflow, is_zip):
    points = torch.tensor(X)
    alone = [points, points.half(), points.T.contiguous().T, torch.nn.Parameter(points.float())]
    for saved, member in [*((each, "") for each in alone), ({"x": points, "y": -points, "n": 3}, ":x")]:
        torch.save(saved, mfgflow.folder / "points.pt", _use_new_zipfile_serialization=is_zip)
        assert_holds(mfgflow, f"points.pt{member}", X)
    assert "several tensors (x, y)" in refusal(mfgflow, "points.pt")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(
    "cell",
    [
        lambda k: datetime.date(2020, 1, 1) + datetime.timedelta(k),
        lambda k: pd.Timestamp("2020-01-01 10:30") + pd.Timedelta(hours=k),
        lambda k: f"{k % 28 + 1:02}/03/2021",
        lambda k: f"cell_{k}",
    ],
)
def test_the_advice_for_dates_and_text_works(mfgflow, ending, cell):
    frame = pd.DataFrame({"day": map(cell, range(50)), "x": X[:, 0], "y": X[:, 1], "kind": KINDS})
    WRITERS[ending](frame, mfgflow.folder / f"dates.{ending}")
    advice = re.search(r'`columns`, such as ("[^"]*")', refusal(mfgflow, f"dates.{ending}"))
    assert_holds(mfgflow, f"dates.{ending}", X[:, :2], f"columns: {advice[1]}")


@pytest.mark.parametrize("ending", WRITERS)
def test_rows_by_label_and_missing_values(mfgflow, ending):
    holed, name = X.copy(), f"days.{ending}"
    holed[[3, 4, 9], [0, 1, 3]] = np.nan
    is_whole = ~np.isnan(holed).any(1)
    WRITERS[ending](pd.DataFrame(holed, columns=NAMES).assign(day=DAYS), mfgflow.folder / name)
    assert_holds(mfgflow, name, X[DAYS == 14], 'rows: "day=14.0"')
    assert_holds(mfgflow, name, X[is_whole & (DAYS < 14)], 'rows: "day=0,7", missing: "drop"')
    assert 'set `missing` to "drop"' in refusal(mfgflow, name, 'rows: "day=0"')
    assert "the labels are 0, 14, 7" in refusal(mfgflow, name, 'rows: "day=1"')
    script = mfgflow.script(f'samples("{name}", #{{ rows: "day=0", missing: "drop" }});')
    assert "dropped 2 of 17 rows" in mfgflow("check", script).stderr


def test_a_mistyped_number_is_not_dropped_as_missing(mfgflow):
    (mfgflow.folder / "typo.csv").write_text("x,y\n" + "0.5,1.5\n" * 9 + "NA,2.5\n0.5,1.5.1\n")
    assert "line 12, column `y`" in refusal(mfgflow, "typo.csv", 'missing: "drop"')


def test_points_are_drawn_by_their_masses(mfgflow):
    places, masses = np.arange(5) + 0.5, np.array([3, 0, 1, 12, 4.0])
    pd.DataFrame({"w": masses, "x": places}).to_csv(mfgflow.folder / "named.csv", index=False)
    np.save(mfgflow.folder / "places.npy", places)
    np.savetxt(mfgflow.folder / "masses.txt", 1e-9 * masses)
    anndata.AnnData(places[:, None], obs={"w": masses}).write_h5ad(mfgflow.folder / "cells.h5ad")
    for arguments in [
        '"named.csv", #{ mass: "w" }',
        '"named.csv", #{ mass: 0 }',
        '"places.npy", #{ mass: "masses.txt" }',
        '"cells.h5ad", #{ mass: "w" }',
        f'load("places.npy"), #{{ mass: {masses.tolist()} }}',
    ]:
        drawn = stored(mfgflow, f"sample(samples({arguments}), 65536)")
        assert (drawn == places).mean(0) == pytest.approx(masses / masses.sum(), abs=1e-4), arguments


def test_bad_masses_are_refused(mfgflow):
    (mfgflow.folder / "p.csv").write_text("x,w,none,gap\n0.5,1,0,1\n1.5,-2,0,\n2.5,1,0,1\n")
    np.save(mfgflow.folder / "two.npy", [1.0, 2.0])
    for mass, words in [
        ("w", "the mass of line 3 is -2"),
        ("none", "every mass is zero"),
        ("gap", "line 3, column `gap` is empty"),
        ("nine", "did you mean `none`"),
        ("two.npy", "each of 3 rows"),
    ]:
        assert words in refusal(mfgflow, "p.csv", f'columns: "x", mass: "{mass}"')


def test_a_file_just_past_the_free_memory_is_refused(mfgflow):
    """Its 12 bytes a value would fit under the limit, were it not for what the process holds already."""
    limit, count = 1_000_000_000, 82_000_000
    with zipfile.ZipFile(mfgflow.folder / "zeros.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        np.save(part := archive.open("x.npy", "w"), np.zeros((count // 4, 4), "i1"))
        part.close()
    scipy.io.savemat(
        mfgflow.folder / "zeros.mat", {"x": np.zeros((count // 4, 4), "i1")}, do_compression=True
    )
    for name in ("zeros.npz", "zeros.mat"):
        done = subprocess.run(
            [BINARY, "check", mfgflow.script(f'samples("{name}");'), "--threads", "1"],
            cwd=mfgflow.folder,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (limit, limit)),
            capture_output=True,
            text=True,
            check=False,
        )
        assert (done.returncode, "of memory" in done.stderr) == (2, True), done.stderr
