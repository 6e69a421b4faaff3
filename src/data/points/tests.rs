use super::{Column, ReadOptions, check_writable, read_array};
use crate::base::{Array, Error, Result};
use crate::data::testing::{Folder, assert_refused, read, write};

/// Twelve points that every float type holds exactly.
const POINTS: &str = "x = (np.arange(36).reshape(12, 3) * 7 % 23 - 11) / 4 + 0.125\n";

fn expected() -> Array {
    Array::new([12, 3], (0..36).map(|i| (i * 7 % 23 - 11) as f32 / 4.0 + 0.125).collect())
}

fn plain(spec: &str) -> Result<Array> {
    read(spec, &ReadOptions::default())
}

fn transposing(transpose: bool) -> ReadOptions {
    ReadOptions { transpose: Some(transpose), ..ReadOptions::default() }
}

fn folder_from(program: &str) -> Folder {
    Folder::new().python(&format!("{POINTS}{program}"))
}

#[test]
fn numpy_files_of_every_type_and_order() {
    let folder = folder_from(
        r#"
for order in "<>":
    for code in ["f2", "f4", "f8", "g"]:
        np.save(f"same{order}{code}C.npy", x.astype(order + code))
        np.save(f"same{order}{code}F.npy", np.asfortranarray(x.astype(order + code)))
    for size in "1248":
        np.save(f"signed{order}{size}.npy", np.array([-128, -1, 127], order + "i" + size))
        np.save(f"unsigned{order}{size}.npy", np.array([0, 1, 255], order + "u" + size))
np.lib.format.write_array(open("same3.npy", "wb"), x, version=(3, 0))
np.savez("same.npz", x)
np.savez_compressed("same:packed.npz", anything=x)
np.savez("two.npz", first=x, labels=np.array(["a"]))
np.savetxt("same.txt", x)
np.savetxt("same.txt.gz", x)
np.savetxt("same.csv", x, delimiter=",", header="a,b,c", footer="the end")
np.savetxt("wide.txt", x.T)
np.save("cube.npy", np.asfortranarray(np.arange(24.0).reshape(2, 3, 4)))
"#,
    );
    for name in folder.names("same").iter().chain([&"two.npz:first".to_string()]) {
        assert_eq!(plain(&folder.path(name)), Ok(expected()), "{name}");
    }
    for (prefix, values) in [("signed", [-128.0, -1.0, 127.0]), ("unsigned", [0.0, 1.0, 255.0])] {
        for name in folder.names(prefix) {
            assert_eq!(plain(&folder.path(&name)), Ok(Array::new([3, 1], values.to_vec())), "{name}");
        }
    }
    assert_eq!(read(&folder.path("wide.txt"), &transposing(true)), Ok(expected()));
    let by_name = ReadOptions { columns: Some(Column::parse_list("c,a")), ..ReadOptions::default() };
    assert_eq!(read(&folder.path("same.csv"), &by_name).unwrap().row(0), [0.875, -2.625]);
    assert_refused(read(&folder.path("same.npz"), &by_name), &["no names"]);
    let cube = read_array(&folder.path("cube.npy"), &ReadOptions::default());
    assert_eq!(cube, Ok(Array::new([2, 3, 4], (0..24).map(|i| i as f32).collect())));
    assert_refused(plain(&folder.path("cube.npy")), &["[2, 3, 4]"]);
    assert_refused(plain(&folder.path("two.npz")), &["first, labels", "two.npz:first"]);
    assert_refused(plain(&folder.path("two.npz:frist")), &["did you mean `first`"]);
    assert_refused(plain(&folder.path("two.npz:labels")), &["holds text"]);
    assert_refused(plain(&folder.path("cubes.npy")), &["no such file", "did you mean `cube.npy`"]);
}

#[test]
fn pandas_files_in_every_dialect() {
    let folder = folder_from(
        r#"
import itertools, pandas as pd
frames = [pd.DataFrame(x), pd.DataFrame(x, columns=["Höhe", "b c", "d,e"], index=np.arange(12) * 5 % 12)]
dialects = [{}, dict(sep="\t"), dict(sep=" "), dict(sep=";", decimal=","), dict(decimal=","), dict(quoting=1)]
encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
for n, (frame, dialect, index, encoding) in enumerate(itertools.product(frames, dialects, [True, False], encodings)):
    if dialect != dict(sep=" ") or frame is frames[1] or not index:
        frame.to_csv(f"same{n}.csv", index=index, encoding=encoding, lineterminator="\r\n", **dialect)
frames[0].to_csv("spaced.txt", sep=" ")
frames[0].to_csv("counted.csv", header=False)
frames[0].assign(label=np.arange(12) % 2).to_csv("labelled.csv")
"#,
    );
    for name in folder.names("same").iter().chain([&"spaced.txt".to_string()]) {
        assert_eq!(plain(&folder.path(name)), Ok(expected()), "{name}");
    }
    assert_refused(plain(&folder.path("counted.csv")), &["counted.csv", "counts the rows", "\"1,2,3\""]);
    assert_refused(plain(&folder.path("labelled.csv")), &["column `label`", "\"0,1,2\""]);
}

#[test]
fn hdf5_files_and_their_transposes() {
    let folder = folder_from(
        r##"
import h5py, scipy.io
with h5py.File("many.h5", "w") as f:
    f.create_dataset("a/packed", data=x.astype(">f4"), chunks=(5, 2), compression="gzip", shuffle=True)
    f.create_dataset("lzf", data=np.tile(x, (20, 1)), compression="lzf")
    f["half"], f["julia"], f["words"], f["loop"] = x.astype("f2"), x.T, ["a"], h5py.SoftLink("/")
    f.create_dataset("unwritten", (4, 2), "f4")
    f.create_dataset("vast", (10**12, 64), "f4", chunks=(16, 64))[0] = 1
for name, signature in [("matlab.mat", b"MATLAB 7.3 MAT-file"), ("julia.jld2", b"HDF5-based Julia Data Format")]:
    with h5py.File(name, "w", userblock_size=512) as f:
        f["X"], f["#refs#/a"] = x.T, [0]
        if name == "matlab.mat":
            f["X"].attrs["MATLAB_class"] = np.bytes_("double")
            f.create_dataset("title", data=np.uint16([[72], [105]])).attrs["MATLAB_class"] = np.bytes_("char")
    open(name, "r+b").write(signature)
with h5py.File("octave.h5", "w") as f:
    f["X/value"], f["X/type"] = x.T, np.bytes_("matrix")
    f["X"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
scipy.io.savemat("old.mat", {"X": x})
"##,
    );
    let held_by_a_notebook = std::fs::File::open(folder.path("many.h5")).unwrap();
    held_by_a_notebook.lock().unwrap();
    for spec in [
        "many.h5:/a/packed",
        "many.h5:half",
        "many.h5:/a",
        "matlab.mat",
        "julia.jld2:X",
        "octave.h5:X",
        "old.mat",
    ] {
        assert_eq!(plain(&folder.path(spec)), Ok(expected()), "{spec}");
    }
    assert_eq!(plain(&folder.path("many.h5:lzf")).unwrap().select(228..240), expected());
    let julia = folder.path("many.h5:/julia");
    assert_refused(plain(&julia), &["3 points of dimension 12", "`transpose` to true"]);
    assert_eq!(read(&julia, &transposing(true)), Ok(expected()));
    assert_eq!(read(&julia, &transposing(false)).unwrap().shape, [3, 12]);
    assert_eq!(read_array(&folder.path("matlab.mat:X"), &ReadOptions::default()), Ok(expected()));
    for (spec, phrase) in [
        ("many.h5", "several datasets"),
        ("many.h5:/hafl", "did you mean `/half`"),
        ("many.h5:/words", "plain matrix"),
        ("many.h5:/unwritten", "no values"),
        ("many.h5:/vast", "of memory"),
        ("matlab.mat:title", "MATLAB char"),
    ] {
        assert_refused(plain(&folder.path(spec)), &[spec, phrase]);
    }
}

#[test]
fn damaged_and_unusable_files_are_refused() {
    let folder = folder_from(
        r#"
import h5py
np.save("x.npy", x); np.savez_compressed("x.npz", x); np.savetxt("x.gz", x)
with h5py.File("x.h5", "w") as f: f["x"] = x
for name in ["x.npy", "x.npz", "x.gz", "x.h5"]:
    whole = open(name, "rb").read()
    for length in [3, 9, 40, len(whole) // 2, len(whole) - 1]:
        open(f"cut{length}{name}", "wb").write(whole[:length])
np.savez("cut_flipped.npz", x)
with open("cut_flipped.npz", "r+b") as f: f.seek(300); f.write(b"\1")
with open("cut_vast.npy", "wb") as f:
    np.lib.format.write_array_header_1_0(f, dict(descr="<f8", fortran_order=False, shape=(2**62, 2**62)))
with open("twice.npy", "wb") as f: np.save(f, x); np.save(f, x)
np.save("empty.npy", x[:0]); np.save("complex.npy", x * 1j); np.save("records.npy", np.zeros(2, "f4,f4"))
np.save("labelled.npy", np.c_[x, np.arange(12) % 2]); np.save("offset.npy", x + 1e9)
np.save("wide.npy", np.ones((2, 1000)))
x[4, 1] = np.nan; np.save("nan.npy", x)
x[4, 1] = 1e300; np.save("large.npy", x)
"#,
    );
    for name in folder.names("cut") {
        assert_refused(plain(&folder.path(&name)), &[&name, "truncated or damaged"]);
    }
    for (name, phrase) in [
        ("twice.npy", "more data follows"),
        ("empty.npy", "is empty"),
        ("complex.npy", "complex numbers"),
        ("records.npy", "holds records"),
        ("labelled.npy", "as labels do"),
        ("offset.npy", "subtract its offset"),
        ("wide.npy", "`transpose`"),
        ("nan.npy", "row 4, column 1 (counting from 0) is NaN"),
        ("large.npy", "beyond the range"),
        ("", "is a folder"),
    ] {
        assert_refused(plain(&folder.path(name)), &[name, phrase]);
    }
}

#[test]
fn written_points_come_back_bit_for_bit_here_and_in_python() {
    let scattered =
        (1..3000u32).map(|i| f32::from_bits(i.wrapping_mul(0x9e37_79b9))).filter(|v| v.is_finite());
    let awkward = [7.038531e-26, f32::MAX, f32::MIN_POSITIVE, -0.0, 1e-45, 16_777_216.0];
    let points = Array::new([900, 3], awkward.into_iter().chain(scattered).take(2700).collect());
    let bits = |array: &Array| array.values.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    let folder = Folder::new();
    for name in ["p.npy", "p.npz", "p.csv", "p.tsv", "p.txt", "p.h5", "q.HDF5:/a/b"] {
        write(&folder.path(name), &points).unwrap();
        let back = plain(&folder.path(name)).unwrap();
        assert_eq!((&back.shape, bits(&back)), (&points.shape, bits(&points)), "{name}");
    }
    folder.python(
        r#"
import h5py
texts = [np.loadtxt("p.csv", delimiter=","), np.loadtxt("p.tsv", delimiter="\t"), np.loadtxt("p.txt")]
for other in [np.load("p.npz")["points"], h5py.File("p.h5")["points"][:], h5py.File("q.HDF5")["a/b"][:], *texts]:
    assert other.shape == (900, 3) and other.astype("f4").tobytes() == np.load("p.npy").tobytes()
"#,
    );
}

#[test]
fn writing_destroys_nothing_else() {
    let folder = folder_from(
        r#"
import h5py
with h5py.File("other.h5", "w") as f: f["points"] = [1.0]
with h5py.File("old.h5", "w") as f:
    f["kept/x"], f["points"], f["linked"], f.attrs["note"] = x, [0.0], h5py.ExternalLink("other.h5", "/"), "mine"
np.savez_compressed("old.npz", kept=x, points=[0.0])
open("notes.h5", "w").write("not HDF5")
"#,
    );
    let wide = Array::new([1, 9], vec![0.5; 9]);
    for spec in ["old.h5", "old.h5:/kept/new", "old.npz", "old.npz:new"] {
        write(&folder.path(spec), &wide).unwrap();
    }
    assert_eq!(plain(&folder.path("old.h5:/points")), Ok(wide.clone()));
    for (spec, phrase) in [
        ("old.h5:/kept", "is a group"),
        ("old.h5:/points/x", "not a group"),
        ("old.h5:/linked/points", "not a group of this file"),
        ("notes.h5", "not HDF5"),
        ("out.xlsx", "must end in"),
        ("out.csv:name", "only .npz and HDF5"),
        ("absent/out.npy", "no folder"),
    ] {
        assert_refused(check_writable(&folder.path(spec)), &[spec, phrase]);
        assert_refused(write(&folder.path(spec), &wide), &[phrase]);
    }
    let not_finite = write(&folder.path("old.npz"), &Array::new([1, 1], vec![f32::NAN]));
    assert!(matches!(not_finite, Err(Error::Failed(_))));
    folder.python(&format!(
        r#"{POINTS}
import h5py, os
f, z = h5py.File("old.h5"), np.load("old.npz")
assert (f["kept/x"][:] == x).all() and f.attrs["note"] == "mine" and f["kept/new"].shape == (1, 9)
assert (z["kept"] == x).all() and sorted(z) == ["kept", "new", "points"] and (z["points"] == 0.5).all()
assert sorted(os.listdir()) == ["notes.h5", "old.h5", "old.npz", "other.h5"]
"#
    ));
}
