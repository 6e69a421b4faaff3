use super::probe::{LENGTHS, Probe, ROUNDING};
use crate::base::Result;
use crate::device::random::Key;

cases!(uniform, normal, sample_rows);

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
