use super::probe::{LENGTHS, Probe, ROUNDING, Sample, places_of_row, stacks};
use crate::base::Result;
use crate::device::{Direction, Product};

cases!(
    matmul,
    matmul_aligned,
    axpby,
    scale_and_shift,
    multiply,
    scale_columns,
    add_combination,
    dots,
    row_dots,
    column_moments,
    standardise
);

/// An output that is scaled by `factor`, and so must not be read if that is zero; and what remains of it.
fn scaled_output(probe: &Probe, len: usize, factor: f32) -> Result<(Sample, Vec<f64>)> {
    if factor == 0.0 {
        return Ok((probe.blank(len)?, vec![0.0; len]));
    }
    let out = probe.normal(len)?;
    let kept = out.iter().map(|value| f64::from(factor) * value).collect();
    Ok((out, kept))
}

fn matmul(probe: &Probe) -> Result<()> {
    let usual =
        [(1, 1, 1, 1), (5, 1, 3, 1), (1, 7, 40, 2), (33, 17, 5, 3), (131, 67, 71, 1), (64, 96, 32, 1)];
    let thin = [(50, 2, 5, 2), (44, 12, 3, 1), (8, 3, 530, 1)];
    products(probe, usual.into_iter().chain(thin))
}

/// As in the image networks, whose longest sums have 9,216 terms.
fn matmul_aligned(probe: &Probe) -> Result<()> {
    probe.align();
    products(probe, [(8, 16, 9216, 1), (128, 64, 256, 2)].into_iter())
}

fn products(probe: &Probe, sizes: impl Iterator<Item = (usize, usize, usize, usize)>) -> Result<()> {
    for (m, n, k, batch) in sizes {
        for variant in 0..8 {
            let [transpose_a, transpose_b, in_network] = [1, 2, 4].map(|bit| variant & bit != 0);
            let (alpha, beta) = [(1.0, 0.0), (-0.5, 1.0), (2.0, 0.25)][(variant + m) % 3];
            let product = Product { m, n, k, transpose_a, transpose_b, alpha, beta, batch, in_network };
            let (a, b) = (probe.normal(batch * m * k)?, probe.normal(batch * k * n)?);
            let (mut c, kept) = scaled_output(probe, batch * m * n, beta)?;
            probe.device.matmul(product, a.span(), b.span(), c.span_mut());
            let truth = (0..c.len()).map(|at| {
                let (item, row, column) = (at / (m * n), at / n % m, at % n);
                let left = |i| a[item * m * k + if transpose_a { i * m + row } else { row * k + i }];
                let right = |i| b[item * k * n + if transpose_b { column * k + i } else { i * n + column }];
                f64::from(alpha) * (0..k).map(|i| left(i) * right(i)).sum::<f64>() + kept[at]
            });
            let tolerance = 4.0 * ROUNDING * (k as f64 / 1024.0).max(1.0).sqrt()
                + if in_network { 4.0 * probe.network_epsilon } else { 0.0 };
            probe.expect(&c, tolerance, &format!("{product:?}"), truth)?;
        }
    }
    Ok(())
}

fn axpby(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        for b in [0.0, -0.75] {
            let (x, (mut y, kept)) = (probe.normal(len)?, scaled_output(probe, len, b)?);
            probe.device.axpby(1.5, x.span(), b, y.span_mut());
            let truth = (0..len).map(|i| 1.5 * x[i] + kept[i]);
            probe.expect(&y, ROUNDING, &format!("{len} values, b = {b}"), truth)?;
        }
    }
    Ok(())
}

fn scale_and_shift(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        let mut y = probe.normal(len)?;
        probe.device.scale_and_shift(-1.5, 0.25, y.span_mut());
        probe.expect(&y, ROUNDING, &format!("{len} values"), y.iter().map(|y| 0.25 - 1.5 * y))?;
    }
    Ok(())
}

fn multiply(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        for keep in [0.0, 0.5] {
            let (x, y, (mut out, kept)) =
                (probe.normal(len)?, probe.normal(len)?, scaled_output(probe, len, keep)?);
            probe.device.multiply(x.span(), y.span(), keep, out.span_mut());
            let truth = (0..len).map(|i| x[i] * y[i] + kept[i]);
            probe.expect(&out, ROUNDING, &format!("{len} values, keep = {keep}"), truth)?;
        }
    }
    Ok(())
}

fn scale_columns(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        for b in [0.0, 0.5] {
            let (x, factors, (mut out, kept)) = (
                probe.normal(shape.len())?,
                probe.normal(shape.width)?,
                scaled_output(probe, shape.len(), b)?,
            );
            probe.device.scale_columns(-0.5, x.span(), factors.span(), b, out.span_mut());
            let truth = (0..x.len()).map(|i| kept[i] - 0.5 * x[i] * factors[i % shape.width]);
            probe.expect(&out, ROUNDING, &format!("{shape:?}, b = {b}"), truth)?;
        }
    }
    Ok(())
}

const VECTORS: [(usize, usize); 5] = [(0, 5), (1, 1), (32, 257), (5, 4099), (2, 70_001)];

fn add_combination(probe: &Probe) -> Result<()> {
    for (count, len) in VECTORS {
        let coefficients: Vec<f32> = (0..count).map(|index| 1.25 - index as f32 / 8.0).collect();
        let (vectors, mut out) = (probe.normal(count * len)?, probe.normal(len)?);
        probe.device.add_combination(&coefficients, vectors.span(), out.span_mut());
        let term = |index: usize, i: usize| f64::from(coefficients[index]) * vectors[index * len + i];
        let truth = (0..len).map(|i| out[i] + (0..count).map(|index| term(index, i)).sum::<f64>());
        probe.expect(&out, ROUNDING, &format!("{count} vectors of {len}"), truth)?;
    }
    Ok(())
}

fn dots(probe: &Probe) -> Result<()> {
    for (count, len) in VECTORS {
        // Terms of one sign make a running sum in f32 drift.
        let (vectors, x) = (probe.shaped(count * len, |_, z| z + 3.0)?, probe.shaped(len, |_, z| z + 3.0)?);
        let mut out = probe.blank(count)?;
        probe.device.dots(vectors.span(), x.span(), out.span_mut());
        let truth = (0..count).map(|index| (0..len).map(|i| vectors[index * len + i] * x[i]).sum());
        probe.expect(&out, ROUNDING / 4.0, &format!("{count} vectors of {len}"), truth)?;
    }
    Ok(())
}

fn row_dots(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        let (a, b, mut out) =
            (probe.normal(shape.len())?, probe.normal(shape.len())?, probe.blank(shape.rows)?);
        probe.device.row_dots(shape, a.span(), b.span(), out.span_mut());
        let truth = (0..shape.rows).map(|row| places_of_row(shape, row).map(|i| a[i] * b[i]).sum());
        probe.expect(&out, ROUNDING, &format!("{shape:?}"), truth)?;
    }
    Ok(())
}

fn column_moments(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        for centre in [0.0, 1e5] {
            let (x, columns) =
                (probe.shaped(shape.len(), |_, draw| centre + draw)?, shape.slices * shape.width);
            let (mut means, mut variances) = (probe.blank(columns)?, probe.blank(columns)?);
            probe.device.column_moments(shape, x.span(), means.span_mut(), variances.span_mut());
            let mean_of = |column: usize, function: &dyn Fn(f64) -> f64| {
                let first = column / shape.width * shape.slice_len() + column % shape.width;
                (0..shape.rows).map(|row| function(x[first + row * shape.width])).sum::<f64>()
                    / shape.rows as f64
            };
            let truth: Vec<f64> = (0..columns).map(|column| mean_of(column, &|value| value)).collect();
            let spreads =
                (0..columns).map(|column| mean_of(column, &|value| (value - truth[column]).powi(2)));
            let what = format!("{shape:?} at {centre}");
            probe.expect(&variances, ROUNDING / 4.0, &format!("variances of {what}"), spreads)?;
            probe.expect(&means, ROUNDING / 4.0, &format!("means of {what}"), truth)?;
        }
    }
    Ok(())
}

fn standardise(probe: &Probe) -> Result<()> {
    for shape in stacks() {
        for direction in [Direction::Forward, Direction::Backward] {
            let (mut x, columns) = (probe.normal(shape.len())?, shape.slices * shape.width);
            let (means, scales) =
                (probe.normal(columns)?, probe.shaped(columns, |_, draw| 0.5 + draw.abs())?);
            probe.device.standardise(shape, direction, means.span(), scales.span(), x.span_mut());
            let truth = (0..x.len()).map(|i| {
                let column = i / shape.slice_len() * shape.width + i % shape.width;
                match direction {
                    Direction::Forward => (x[i] - means[column]) / scales[column],
                    Direction::Backward => x[i] * scales[column] + means[column],
                }
            });
            probe.expect(&x, ROUNDING, &format!("{shape:?} {direction:?}"), truth)?;
        }
    }
    Ok(())
}
