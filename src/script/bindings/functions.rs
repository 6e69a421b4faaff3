//! The functions of formulas. They take plain numbers too, so a formula can be tried on a point.

use super::api::{Api, bind};
use super::arithmetic::{binary, traced, truth};
use crate::base::{Result, bad_input, memory};
use crate::formula::{self, Binary, Unary};
use crate::options::read::count;
use crate::script::language::value::Value;
use rhai::Dynamic;

fn unary(operation: Unary, a: &Value) -> Result<Value> {
    Value::broadcast([a], &|[a]| match a.real() {
        Some(real) => Ok(Value::Real(operation.exact(real))),
        None => traced([a], |graph, [a]| graph.unary(operation, a)).map(Value::Symbol),
    })
}

/// Pairwise, like the graph's own sums.
fn fold(operation: Binary, items: &[Value]) -> Result<Value> {
    match items {
        [] if operation == Binary::Add => Ok(Value::Integer(0)),
        [] => Err(bad_input!("the vector is empty")),
        [only] => Ok(only.clone()),
        _ => {
            let (left, right) = items.split_at(items.len() / 2);
            binary(operation, &fold(operation, left)?, &fold(operation, right)?)
        }
    }
}

fn dot(a: &Value, b: &Value) -> Result<Value> {
    let is_matrix = |value: &Value| matches!(value.items().first(), Some(Value::Vector(_)));
    if is_matrix(a) {
        return a.items().iter().map(|row| dot(row, b)).collect::<Result<_>>().map(Value::Vector);
    }
    if a.items().len() != b.items().len() {
        return Err(bad_input!(
            "`dot` needs vectors of one dimension, not {} and {}",
            a.items().len(),
            b.items().len()
        ));
    }
    let products = a.items().iter().zip(b.items()).map(|(a, b)| binary(Binary::Multiply, a, b));
    fold(Binary::Add, &products.collect::<Result<Vec<_>>>()?)
}

fn norm2(a: &Value) -> Result<Value> {
    match a {
        Value::Vector(items) => fold(Binary::Add, &items.iter().map(norm2).collect::<Result<Vec<_>>>()?),
        number => binary(Binary::Multiply, number, number),
    }
}

fn select(condition: &Value, a: &Value, b: &Value) -> Result<Value> {
    Value::broadcast([condition, a, b], &|arguments| match arguments {
        [Value::Integer(1), a, _] => Ok(a.clone()),
        [Value::Integer(0), _, b] => Ok(b.clone()),
        [Value::Condition(_), ..] => {
            traced(arguments, |graph, [condition, a, b]| graph.select(condition, a, b)).map(Value::Symbol)
        }
        _ => Err(bad_input!("the first argument of `select` must be a comparison, such as `x[0] > 0`")),
    })
}

fn logarithm(a: &Value, base: &Value) -> Result<Value> {
    binary(Binary::Divide, &unary(Unary::Ln, a)?, &unary(Unary::Ln, base)?)
}

fn log_sum_exp(items: &[Value]) -> Result<Value> {
    if items.is_empty() {
        return Err(bad_input!("the vector is empty"));
    }
    if let Some(reals) = items.iter().map(Value::real).collect::<Option<Vec<f64>>>() {
        return Ok(Value::Real(formula::log_sum_exp(&reals)));
    }
    let trace = items.iter().find_map(Value::trace);
    let trace = trace.ok_or_else(|| bad_input!("`logsumexp` takes a vector, not a matrix"))?;
    let terms = items.iter().map(|item| trace.node(item)).collect::<Result<Vec<_>>>()?;
    trace.build(|graph| graph.written_log_sum_exp(&terms)).map(Value::Symbol)
}

fn bind_unary(api: &mut Api, functions: &[(&'static str, Unary)]) {
    for &(name, operation) in functions {
        bind!(api, name, |_, _, a: Dynamic| Ok(unary(operation, &Value::of(&a)?)?.into_dynamic()));
    }
}

pub fn register(api: &mut Api) {
    api.document(
        &[
            "exp(a)",
            "ln(a)",
            "sqrt(a)",
            "sin(a)",
            "cos(a)",
            "tan(a)",
            "sinh(a)",
            "cosh(a)",
            "tanh(a)",
            "sigmoid(a)",
            "softplus(a)",
            "abs(a)",
            "sign(a)",
            "floor(a)",
        ],
        "The usual functions, item by item on a vector. `sqrt` and `abs` have slope 0 at 0.",
    );
    let functions = [
        ("exp", Unary::Exp),
        ("ln", Unary::Ln),
        ("log", Unary::Ln),
        ("sqrt", Unary::Sqrt),
        ("sin", Unary::Sin),
        ("cos", Unary::Cos),
        ("tan", Unary::Tan),
        ("sinh", Unary::Sinh),
        ("cosh", Unary::Cosh),
        ("tanh", Unary::Tanh),
        ("sigmoid", Unary::Sigmoid),
        ("softplus", Unary::Softplus),
        ("abs", Unary::Abs),
        ("sign", Unary::Sign),
        ("floor", Unary::Floor),
    ];
    bind_unary(api, &functions);

    api.document(&["round(a)"], "The nearest whole number, item by item. Halves go away from zero.");
    bind_unary(api, &[("round", Unary::Round)]);

    api.document(
        &["expm1(a)", "log1p(a)", "erf(a)"],
        "exp(a) − 1 and ln(1 + a), accurate near zero, and the error function, item by item.",
    );
    bind_unary(api, &[("expm1", Unary::Expm1), ("log1p", Unary::Log1p), ("erf", Unary::Erf)]);

    api.document(
        &["asin(a)", "acos(a)", "atan(a)", "atan2(y, x)", "atan(y, x)"],
        "Angles in radians, item by item. With two arguments, the angle of the point (x, y), from −π to π, which has \
         slope 0 at the origin. `asin` and `acos` have slope 0 at ±1.",
    );
    bind_unary(api, &[("asin", Unary::Asin), ("acos", Unary::Acos), ("atan", Unary::Atan)]);
    for name in ["atan2", "atan"] {
        bind!(api, name, |_, _, y: Dynamic, x: Dynamic| {
            Ok(binary(Binary::Atan2, &Value::of(&y)?, &Value::of(&x)?)?.into_dynamic())
        });
    }

    api.document(&["logsumexp(v)"], "ln(sum(exp(v))), for items of any size: a smooth maximum.");
    bind!(api, "logsumexp", |_, _, v: Dynamic| Ok(log_sum_exp(Value::of(&v)?.items())?.into_dynamic()));

    api.document(
        &["pow(a, b)"],
        "The same as `a ** b`, item by item on vectors. Only a whole, constant power may have a negative base.",
    );
    bind!(api, "pow", |_, _, a: Dynamic, b: Dynamic| {
        Ok(binary(Binary::Power, &Value::of(&a)?, &Value::of(&b)?)?.into_dynamic())
    });

    api.document(&["clamp(a, low, high)"], "The number nearest to `a` between two bounds, item by item.");
    bind!(api, "clamp", |_, _, a: Dynamic, low: Dynamic, high: Dynamic| {
        let raised = binary(Binary::Max, &Value::of(&a)?, &Value::of(&low)?)?;
        Ok(binary(Binary::Min, &raised, &Value::of(&high)?)?.into_dynamic())
    });

    api.document(
        &["log(a)", "log(a, base)", "log10(a)"],
        "Logarithms. `log(a)` is the natural one, like `ln(a)`.",
    );
    bind!(api, "log", |_, _, a: f64| Ok(a.ln()));
    bind!(api, "log", |_, _, a: Dynamic, base: Dynamic| Ok(
        logarithm(&Value::of(&a)?, &Value::of(&base)?)?.into_dynamic()
    ));
    bind!(api, "log10", |_, _, a: Dynamic| Ok(
        logarithm(&Value::of(&a)?, &Value::Integer(10))?.into_dynamic()
    ));

    api.document(
        &["min(a, b)", "max(a, b)", "min(v)", "max(v)"],
        "The smaller or larger of two, item by item; or a vector's extreme item.",
    );
    for (name, operation) in [("min", Binary::Min), ("max", Binary::Max)] {
        bind!(api, name, |_, _, a: Dynamic, b: Dynamic| Ok(binary(
            operation,
            &Value::of(&a)?,
            &Value::of(&b)?
        )?
        .into_dynamic()));
        bind!(api, name, |_, _, a: Dynamic| Ok(fold(operation, Value::of(&a)?.items())?.into_dynamic()));
    }

    api.document(&["sum(v)"], "The sum of a vector's items.");
    bind!(api, "sum", |_, _, a: Dynamic| Ok(fold(Binary::Add, Value::of(&a)?.items())?.into_dynamic()));

    api.document(
        &["dot(u, v)", "dot(matrix, v)"],
        "The dot product, or the product of a matrix (an array of rows) with a vector.",
    );
    bind!(api, "dot", |_, _, a: Dynamic, b: Dynamic| Ok(
        dot(&Value::of(&a)?, &Value::of(&b)?)?.into_dynamic()
    ));

    api.document(
        &["norm2(v)", "norm(v)"],
        "The squared length, and the length. The gradient of `norm` is 0 where the vector is.",
    );
    bind!(api, "norm2", |_, _, a: Dynamic| Ok(norm2(&Value::of(&a)?)?.into_dynamic()));
    bind!(api, "norm", |_, _, a: Dynamic| Ok(unary(Unary::Sqrt, &norm2(&Value::of(&a)?)?)?.into_dynamic()));

    api.document(
        &["select(condition, a, b)"],
        "`a` where the condition holds, and `b` elsewhere: a formula's `if`.",
    );
    bind!(api, "select", |_, _, condition: Dynamic, a: Dynamic, b: Dynamic| {
        Ok(select(&truth(&condition)?, &Value::of(&a)?, &Value::of(&b)?)?.into_dynamic())
    });

    api.document(&["zeros(d)", "ones(d)"], "A vector of `d` zeros or ones.");
    for (name, item) in [("zeros", 0.0), ("ones", 1.0)] {
        bind!(api, name, |_, _, length: Dynamic| {
            let length = count(&length, 0)?;
            memory::require(64.0 * length as f64, format_args!("a vector of {length}"))?;
            Ok(vec![Dynamic::from_float(item); length])
        });
    }
}
