//! What is lost in going to 32 bits.

use super::table::Table;
use crate::base::{Result, bad_input};

/// The largest rounding error allowed, as a share of a column's standard deviation.
const TOLERANCE: f64 = 0.02;
/// A spread below this share of the values is the rounding noise of a constant f64 column.
const CONSTANT: f64 = 1e-14;

/// Sums over a column, of its distances from its first value and of its rounding errors.
#[derive(Clone, Default)]
struct Sums {
    distance: f64,
    squared_distance: f64,
    squared_error: f64,
}

/// Refuses a column whose values rounding would run together.
pub fn check(table: &Table, columns: &[usize]) -> Result<()> {
    let mut sums = vec![Sums::default(); columns.len()];
    for row in 0..table.row_count() {
        for (sums, &column) in sums.iter_mut().zip(columns) {
            let value = table.at(row, column);
            let distance = value - table.at(0, column);
            sums.distance += distance;
            sums.squared_distance += distance.powi(2);
            sums.squared_error += (value - f64::from(value as f32)).powi(2);
        }
    }
    let count = table.row_count() as f64;
    for (sums, &column) in sums.iter().zip(columns) {
        let mean = table.at(0, column) + sums.distance / count;
        let spread = (sums.squared_distance / count - (sums.distance / count).powi(2)).max(0.0).sqrt();
        let blurred = (sums.squared_error / count).sqrt() > TOLERANCE * spread;
        if blurred && spread > CONSTANT * mean.abs() && !table.column(column).all(is_printed_f32) {
            let remedy = if mean.abs() > 10.0 * spread { "subtract its offset" } else { "rescale it" };
            return Err(bad_input!(
                "{} varies by {spread:.1e} around {mean:e}, which 32-bit floats cannot resolve; {remedy}, \
                 in the same way in every file",
                table.column_title(column)
            ));
        }
    }
    Ok(())
}

/// Text that was printed from f32 loses nothing by going back.
fn is_printed_f32(value: f64) -> bool {
    (value as f32).to_string().parse() == Ok(value)
}
