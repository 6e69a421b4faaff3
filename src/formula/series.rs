//! Quotients such as `(exp(x) - 1) / x` and `sin(x) / x`, which are 0 / 0 at zero and whose slopes cancel near it.

use super::{Binary, Graph, Id, Node, Unary};
use std::f64::consts::FRAC_2_SQRT_PI;

/// Below this the series is the more accurate, in value and in slope.
const RADIUS: f64 = 0.1;

/// The Taylor coefficients of f(u) / u.
fn coefficients(function: Unary) -> Option<[f64; 6]> {
    let odd = |second: f64, fourth: f64| [1.0, 0.0, second, 0.0, fourth, 0.0];
    Some(match function {
        Unary::Expm1 => [1.0, 2.0, 6.0, 24.0, 120.0, 720.0].map(f64::recip),
        Unary::Log1p => [1.0, -2.0, 3.0, -4.0, 5.0, -6.0].map(f64::recip),
        Unary::Sin => odd(-1.0 / 6.0, 1.0 / 120.0),
        Unary::Sinh => odd(1.0 / 6.0, 1.0 / 120.0),
        Unary::Tanh => odd(-1.0 / 3.0, 2.0 / 15.0),
        Unary::Atan => odd(-1.0 / 3.0, 1.0 / 5.0),
        Unary::Erf => odd(-1.0 / 3.0, 1.0 / 10.0).map(|coefficient| FRAC_2_SQRT_PI * coefficient),
        _ => return None,
    })
}

/// `quotient`, which is a / b, with a series near zero if one of the two is such a function of the other.
pub fn through_zero(graph: &mut Graph, quotient: Id, a: Id, b: Id) -> Id {
    let found = ratio(graph, a, b).or_else(|| {
        let ((argument, series), one) = (ratio(graph, b, a)?, graph.constant(1.0));
        Some((argument, graph.divide(one, series)))
    });
    let Some((argument, series)) = found else { return quotient };
    let (size, radius) = (graph.unary(Unary::Abs, argument), graph.constant(RADIUS));
    let is_near = graph.binary(Binary::Less, size, radius);
    graph.select(is_near, series, quotient)
}

/// The function's argument, and a / b as a series in it.
fn ratio(graph: &mut Graph, a: Id, b: Id) -> Option<(Id, Id)> {
    let ((above, function), (below, core)) = (graph.split_factor(a), graph.split_factor(b));
    let Node::Unary(function, argument) = graph.node(function) else { return None };
    let (inner, inner_core) = graph.split_factor(argument);
    let coefficients = coefficients(function).filter(|_| inner_core == core)?;
    let series = coefficients.iter().rev().fold(graph.constant(0.0), |sum, coefficient| {
        let product = graph.multiply(sum, argument);
        graph.plus_constant((product, coefficient * above * inner / below))
    });
    Some((argument, series))
}
