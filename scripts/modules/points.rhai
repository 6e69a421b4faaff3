// The parameters that scripts on files of points share.

// `--set OPTION=…` holds for both files, and `--set NAME_OPTION=…` for this one.
fn option(name, key) {
    let text = param(`${name}_${key}`, param(key, ""));
    if text != "" { text }
}

// The points of `--set NAME=FILE`. `columns=x,y` picks columns, `rows=day=0` picks rows by a label,
// and `mass=COLUMN` or `mass=FILE` gives each point a weight.
fn side(name) {
    samples(param(name), #{
        columns: option(name, "columns"),
        rows: option(name, "rows"),
        mass: option(name, "mass"),
        missing: param("missing", ()),
        outliers: param("outliers", ()),
        transpose: param("transpose", ()),
        header: param("header", ()),
        decimal: param("decimal", ()),
    })
}

// The L2-UVP of a solution's map, where `--set test_x=FILE --set test_y=FILE` give points and their true images.
fn score(solution) {
    let starts = param("test_x", "");
    if starts != "" {
        l2_uvp(solution.push(load(starts)), load(param("test_y")))
    }
}
