use super::probe::{LENGTHS, Probe, ROUNDING};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::strata;

cases!(uniform, normal, stratified, sample_rows);

fn uniforms(key: Key, block: u64) -> [f64; 4] {
    key.words(block).map(|word| (f64::from(word >> 9) + 0.5) / f64::from(1 << 23))
}

/// The step fills both halves of its word.
fn key_with_step(probe: &Probe) -> Key {
    Key { step: (5 << 32) + 3, ..probe.key() }
}

fn uniform(probe: &Probe) -> Result<()> {
    for len in LENGTHS {
        let (key, mut out) = (key_with_step(probe), probe.blank(len)?);
        probe.device.uniform(key, out.span_mut());
        let truth = (0..).flat_map(|block| uniforms(key, block)).take(len);
        probe.expect(&out, 0.0, &format!("{len} values"), truth)?;
    }
    Ok(())
}

fn normal(probe: &Probe) -> Result<()> {
    let pair = |radial: f64, turn: f64| {
        let (radius, (sine, cosine)) =
            ((-2.0 * radial.ln()).sqrt(), (std::f64::consts::TAU * turn).sin_cos());
        [radius * cosine, radius * sine]
    };
    for len in LENGTHS {
        let (key, mut out) = (key_with_step(probe), probe.blank(len)?);
        probe.device.normal(key, out.span_mut());
        let pairs = (0..).map(|block| uniforms(key, block)).flat_map(|[a, b, c, d]| [pair(a, b), pair(c, d)]);
        probe.expect(&out, 4.0 * ROUNDING, &format!("{len} values"), pairs.flatten().take(len))?;
    }
    Ok(())
}

/// The points are the host's, each coordinate has one in every stratum, and the quantiles invert the error function.
fn stratified(probe: &Probe) -> Result<()> {
    for (rows, first, width) in [(1, 0, 1), (256, 0, 4), (1024, 3, 7)] {
        let (key, mut levels, mut normal) =
            (key_with_step(probe), probe.blank(rows * width)?, probe.blank(rows * width)?);
        probe.device.stratified(key, first, width, false, levels.span_mut());
        probe.device.stratified(key, first, width, true, normal.span_mut());
        let truth = (0..rows * width).map(|i| strata::stratified(key, i / width, first + i % width).into());
        probe.expect(&levels, 0.0, "levels", truth)?;
        let levels = probe.read(&levels, "levels")?;
        for column in 0..width {
            let mut strata: Vec<f64> =
                levels[column..].iter().step_by(width).map(|level| (level * rows as f64).floor()).collect();
            strata.sort_by(f64::total_cmp);
            probe.compare(&strata, 0.0, "strata", (0..rows).map(|row| row as f64))?;
        }
        let level_of = |x: &f64| 0.5 * libm::erfc(-x / std::f64::consts::SQRT_2);
        let found: Vec<f64> = probe.read(&normal, "quantiles")?.iter().map(level_of).collect();
        probe.compare(&found, ROUNDING, "the levels of the quantiles", levels)?;
    }
    Ok(())
}

fn sample_rows(probe: &Probe) -> Result<()> {
    for (count, rows, width) in [(1, 3, 2), (2, 9, 1), (16, 40, 3), (17, 17, 35), (1000, 4503, 2)] {
        let (key, table, mut out) =
            (key_with_step(probe), probe.normal(count * width)?, probe.blank(rows * width)?);
        probe.device.sample_rows(key, width, table.span(), out.span_mut());
        let chosen = |row: usize| key.shuffled(row as u64, count as u64) as usize;
        let truth = (0..out.len()).map(|i| table[chosen(i / width) * width + i % width]);
        probe.expect(&out, 0.0, &format!("{rows} rows of {width} from {count}"), truth)?;
    }
    Ok(())
}
