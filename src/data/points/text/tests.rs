use super::parse;
use crate::base::{Array, Result};
use crate::data::points::{Column, ReadOptions, into_points};
use crate::data::testing::assert_refused;

fn points(text: &str, options: &ReadOptions) -> Result<Array> {
    into_points(parse(text, None, options)?, options.into(), "").map(|set| Array::clone(&set.points))
}

fn plain(text: &str) -> Result<Array> {
    points(text, &ReadOptions::default())
}

fn columns(list: &str) -> ReadOptions {
    ReadOptions { columns: Some(Column::parse_list(list)), ..ReadOptions::default() }
}

fn decimal(mark: char) -> ReadOptions {
    ReadOptions { decimal: Some(mark), ..ReadOptions::default() }
}

fn header(present: bool) -> ReadOptions {
    ReadOptions { header: Some(present), ..ReadOptions::default() }
}

fn three_points() -> Array {
    Array::new([3, 2], vec![0.5, 2.0, -1.25, 1e-5, 3.0, -4.5])
}

fn rows(count: usize, row: impl Fn(usize) -> String) -> String {
    (0..count).map(|index| row(index) + "\n").collect()
}

/// The texts are the output of R 4.2.
#[test]
fn tables_from_r_lose_their_row_names() {
    for text in [
        "\"\",\"x\",\"y\"\n\"1\",0.5,2\n\"2\",-1.25,1e-05\n\"3\",3,-4.5\n",
        "\"\";\"x\";\"y\"\n\"1\";0,5;2\n\"2\";-1,25;1e-05\n\"3\";3;-4,5\n",
        "\"x\" \"y\"\n\"1\" 0.5 2\n\"2\" -1.25 1e-05\n\"3\" 3 -4.5\n",
        "x y\n1 0.5 2\n2 -1.25 1e-05\n3 3 -4.5\n",
        "\"\"\t\"x\"\t\"y\"\n\"1\"\t0.5\t2\n\"2\"\t-1.25\t1e-05\n\"3\"\t3\t-4.5\n",
        "\"x\",\"y\"\n\"1\",0.5,2\n\"2\",-1.25,1e-05\n\"3\",3,-4.5\n",
        "\"x\" \"y\"\n\"1\" 0,5 2\n\"2\" -1,25 1e-05\n\"3\" 3 -4,5\n",
        "      x        y\n1  0.50  2.00000\n2 -1.25  0.00001\n3  3.00 -4.50000\n",
    ] {
        assert_eq!(plain(text), Ok(three_points()), "{text}");
        assert_eq!(points(text, &columns("y")).unwrap().values, [2.0, 1e-5, -4.5], "{text}");
    }
    assert_eq!(
        plain("\"x\"\n\"1\" 0.5\n\"2\" -1.25\n\"3\" 3\n"),
        Ok(Array::new([3, 1], vec![0.5, -1.25, 3.0]))
    );
    assert_refused(plain("\"1\" 0.5 2\n\"2\" -1.25 1e-05\n\"3\" 3 -4.5\n"), &["counts the rows", "\"1,2\""]);
}

#[test]
fn untidy_tables_read_as_the_clean_one() {
    for text in [
        "0.5,2\n-1.25,1e-5\n3,-4.5",
        "0.5,2\r-1.25,1e-5\r3,-4.5\r\x1a",
        "x,y\r\r\n0.5,2\r\r\n-1.25,1e-5\r\r\n3,-4.5\r\r\n",
        "sep=;\r\nMessung 3;\r\n;\r\nHöhe;Breite\r\n0,5;2\r\n-1,25;1,00E-05\r\n3;-4,5\r\n;\r\n",
        "Samples:,3\nx,y\n(m),(m)\n0.5,2,\n\n# a remark\n-1.25,1e-5,\n3,-4.5, # the last\n",
        "Points of the third run, 2024\n\nx,y\n0.5, 2\n-1.25,\t1e-5\n+3., \u{2212}4.5\n",
        ",,\n,x,y\n,0.5,2\n,-1.25,1e-5\n,3,-4.5\n",
        "\"height\n(m)\",\"a, b\"\n\"0,5\",2\n\"-1,25\",\"0,00001\"\n3,\"-4,5\"\n",
        "% MATLAB\n   5.0D-01   2.0D+00\n  -1.25d0 \t 1.0D-05\n   3.0D+00  -4.5D+00\n",
        "0,5 2\n-1,25 0,00001\n3 -4,5\n",
        "0,5\t2\n-1,25\t0,00001\n3\t-4,5\n",
        "|x|y|\n|---|---|\n|0.5|2|\n|-1.25|1e-5|\n|3|-4.5|\n",
        ",0,1\n7,0.5,2\n2,-1.25,1e-5\n9,3,-4.5\n",
        ",x,y\nann,0.5,2\nbob,-1.25,1e-5\ncy,3,-4.5\n",
        ",Unnamed: 0,x,y\n0,0,0.5,2\n1,1,-1.25,1e-5\n2,2,3,-4.5\n",
        "#,x,y\n1,0.5,2\n2,-1.25,1e-5\n3,3,-4.5\n",
    ] {
        assert_eq!(plain(text), Ok(three_points()), "{text}");
    }
    assert_eq!(plain("1.5 2.5\n0.1-100 -1.0+002\n").unwrap().values, [1.5, 2.5, 0.0, -100.0]);
    assert_eq!(plain("1.234,5;2\n1.000;1\u{a0}000,5\n").unwrap().values, [1234.5, 2.0, 1000.0, 1000.5]);
}

#[test]
fn bad_cells_are_named_even_in_the_first_row() {
    for (bad, phrase) in [
        ("1.5,NaN", "is NaN"),
        ("NA,NA", "missing value"),
        ("#N/A,1.5", "missing value"),
        (",1.5", "is empty"),
        ("1.5,", "is empty"),
        ("1.5,-inf", "is -inf"),
        ("1.5,1e39", "beyond the range"),
        ("1.5,abc", "not a number"),
        ("abc,1.5", "not a number"),
        ("(1.5),$2.5", "not a number"),
        ("1.5.1,2.5x", "not a number"),
        ("1.5", "has 1 columns"),
        ("1.5,2.5,3.5", "has 3 columns"),
    ] {
        for top in ["", "x,y\n"] {
            for at in [0, 2, 5] {
                let text = rows(6, |row| if row == at { bad.into() } else { format!("{row}.5,0.25") });
                let line = format!("line {}", at + 1 + top.lines().count());
                assert_refused(plain(&format!("{top}{text}")), &[&line, phrase]);
            }
        }
    }
    assert_refused(plain("x\n\"\"\n1.5\n2.5\n3.5\n"), &["line 2", "is empty"]);
    assert_refused(plain("x,y,z\n1.5,2\n2.5,3\n"), &["line 1 names 3 columns"]);
    let wordy = rows(20, |row| if row < 8 { "about 1,about 2".into() } else { format!("{row}.5,0.25") });
    assert_refused(plain(&wordy), &["line 2", "not a number"]);
    assert_refused(plain("x,y\n"), &["no rows"]);
    assert_refused(plain("# name: a\n 1.5 2\n# name: b\n 3 4\n"), &["line 3", "Octave"]);
}

#[test]
fn doubtful_commas_need_the_decimal_mark() {
    for text in ["1,5\n-2,25\n3,75\n", "x\n1,5\n-2,25\n3,75\n"] {
        assert_refused(plain(text), &["`decimal`"]);
        assert_eq!(points(text, &decimal(',')), Ok(Array::new([3, 1], vec![1.5, -2.25, 3.75])));
    }
    let pairs = Ok(Array::new([2, 2], vec![1.0, 5.0, -2.0, 25.0]));
    assert_eq!(points("1,5\n-2,25\n", &decimal('.')), pairs);
    assert_eq!(plain("x,y\n1,5\n-2,25\n"), pairs);
    assert_refused(plain("1,5D0\n-2,25D1\n"), &["`decimal`"]);
    assert_eq!(points("1,5D0\n-2,25D1\n", &decimal(',')).unwrap().values, [1.5, -22.5]);
    assert_refused(plain("1,05,2,5\n3,25,4,75\n"), &["`decimal`"]);

    assert_eq!(plain("1,5 200,25\n2,5 300,75\n").unwrap().values, [1.5, 200.25, 2.5, 300.75]);
    let tabs = "1,234\t987\n12,000\t5\n";
    assert_refused(plain(tabs), &["line 1", "`1,234`", "`decimal`"]);
    assert_eq!(points(tabs, &decimal('.')).unwrap().values, [1234.0, 987.0, 12000.0, 5.0]);
    assert_eq!(points(tabs, &decimal(',')).unwrap().values, [1.234, 987.0, 12.0, 5.0]);
    assert_refused(plain("1.234;987\n12.000;5\n"), &["`1.234`", "`decimal`"]);
    assert_refused(plain("0,5;1,5\n2,5;1.234\n"), &["line 2", "`decimal`"]);
    assert_refused(decimal(';').validate(), &["`decimal` must be"]);
}

#[test]
fn a_header_of_numbers_is_taken_only_when_the_rows_are_spelt_otherwise() {
    let floats = rows(20, |row| format!("{row}.5,0.25"));
    assert_eq!(plain(&format!("0,1\n{floats}")).unwrap().rows(), 20);
    assert_eq!(points(&format!("0,1\n{floats}"), &header(false)).unwrap().rows(), 21);
    assert_eq!(plain(&format!("0.0,1.0\n{floats}")).unwrap().rows(), 21);
    assert_eq!(plain(&format!("0,0\n{floats}")).unwrap().rows(), 21);
    assert_refused(plain(&format!("2019,2020\n{floats}")), &["line 1", "`header`"]);
    assert_eq!(points(&format!("2019,2020\n{floats}"), &header(true)).unwrap().rows(), 20);
    assert_refused(plain("0,1\n0.5,2.5\n"), &["line 1", "`header`"]);
    assert_refused(plain("0,1,2\n5,3,8\n4,4,1\n"), &["line 1", "`header`"]);
    assert_refused(plain(&format!("0\n{}", rows(20, |row| format!("{row}.5")))), &["`header`"]);
}

#[test]
fn labels_are_coordinates_only_when_the_user_says_so() {
    let words = format!("x,kind,y\n{}", rows(4, |row| format!("{row}.5,red cat,0.25")));
    assert_refused(plain(&words), &["line 2", "column `kind`", "\"x,y\""]);
    assert_eq!(points(&words, &columns("y,0")).unwrap().row(1), [0.25, 1.5]);
    assert_refused(points(&words, &columns("kidn")), &["did you mean `kind`"]);
    assert_refused(points(&words, &columns("3")), &["the last is 2"]);
    assert_refused(points(&words, &columns("x,0")), &["twice"]);

    let classes = rows(12, |row| format!("{row}.5,0.25,{}", row % 3));
    assert_refused(plain(&classes), &["column 2", "labels", "\"0,1\""]);
    assert_eq!(points(&classes, &columns("0..3")).unwrap().shape, [12, 3]);
    assert_refused(plain("# x,y,label\n0.5,1.5,1\n2.5,1.5,0\n"), &["column `label`", "\"x,y\""]);
    assert_refused(plain(&rows(12, |row| format!("{},{row}.5", row * 7 % 12))), &["column 0", "index"]);
    assert_refused(plain(",x\n0.5,1.5\n2.5,NA\n"), &["line 3"]);

    let numbered = "id,0,1\n4,0.5,1.5\n9,2.5,3.5\n";
    assert_refused(plain(numbered), &["column `id`", "\"0,1\""]);
    assert_eq!(points(numbered, &columns("0,1")).unwrap().values, [0.5, 1.5, 2.5, 3.5]);
}

#[test]
fn an_offset_that_hides_the_spread_is_refused() {
    let around = |offset: f64| rows(50, |row| format!("{:?} 0.1", offset + (row as f64).sin()));
    assert_eq!(plain(&around(1e5)).unwrap().rows(), 50);
    assert_refused(plain(&around(1.7e9)), &["column 0", "subtract its offset"]);
    assert_refused(plain("1e-60\n-3e-60\n"), &["rescale"]);
    assert!(plain("0.1\n0.10000001\n").is_ok() && plain("0.3\n0.30000000000000004\n").is_ok());
}
