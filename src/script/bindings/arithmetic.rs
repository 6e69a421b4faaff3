//! Operators, with a mathematician's meaning, on numbers, symbols and vectors alike.

use super::api::{Api, bind};
use crate::base::{Result, bad_input};
use crate::formula::{Binary, Graph, Id};
use crate::script::language::explain::SYMBOLIC_BRANCH;
use crate::script::language::fault::{Fallible, to_rhai};
use crate::script::language::syntax::SWITCH_GUARD;
use crate::script::language::table::Table;
use crate::script::language::trace::Symbol;
use crate::script::language::value::{Condition, Value};
use rhai::{Dynamic, INT};
use std::any::TypeId;

/// An operation on numbers or symbols, item by item on vectors.
pub fn binary(operation: Binary, a: &Value, b: &Value) -> Result<Value> {
    Value::broadcast([a, b], &|[a, b]| match (a.real(), b.real()) {
        (_, Some(0.0)) if matches!(operation, Binary::Divide | Binary::Remainder) => {
            Err(bad_input!("this divides by zero"))
        }
        (Some(x), Some(y)) => Ok(whole(operation, a, b).unwrap_or(Value::Real(operation.exact(x, y)))),
        _ => traced([a, b], |graph, [a, b]| graph.binary(operation, a, b)).map(Value::Symbol),
    })
}

/// Whole numbers stay whole where the result is, so that they can index and count.
fn whole(operation: Binary, a: &Value, b: &Value) -> Option<Value> {
    let (&Value::Integer(a), &Value::Integer(b)) = (a, b) else { return None };
    let result = match operation {
        Binary::Add => a.checked_add(b),
        Binary::Subtract => a.checked_sub(b),
        Binary::Multiply => a.checked_mul(b),
        Binary::Divide => a.checked_div(b).filter(|quotient| quotient * b == a),
        Binary::Power => a.checked_pow(b.try_into().ok()?),
        Binary::Remainder => a.checked_rem(b),
        Binary::Min => Some(a.min(b)),
        Binary::Max => Some(a.max(b)),
        _ => None,
    };
    result.map(Value::Integer)
}

/// Adds to the graph of whichever argument is symbolic.
pub fn traced<const N: usize>(
    arguments: [&Value; N],
    make: impl FnOnce(&mut Graph, [Id; N]) -> Id,
) -> Result<Symbol> {
    let trace = arguments.iter().find_map(|value| value.trace());
    let trace = trace.ok_or_else(|| bad_input!("compare arrays of numbers item by item, in a loop"))?;
    let ids: Vec<Id> = arguments.iter().map(|value| trace.node(value)).collect::<Result<_>>()?;
    trace.build(|graph| make(graph, std::array::from_fn(|index| ids[index])))
}

fn not(graph: &mut Graph, condition: Id) -> Id {
    let one = graph.constant(1.0);
    graph.subtract(one, condition)
}

type Logic = fn(&mut Graph, [Id; 2]) -> Id;

const CHAINED: &str = "comparisons do not chain; write `a < x & x < b`";

const ARITHMETIC: [(&str, Binary); 6] = [
    ("+", Binary::Add),
    ("-", Binary::Subtract),
    ("*", Binary::Multiply),
    ("/", Binary::Divide),
    ("**", Binary::Power),
    ("%", Binary::Remainder),
];

const COMPARISONS: [(&str, Logic); 6] = [
    ("<", |graph, [a, b]| graph.binary(Binary::Less, a, b)),
    (">", |graph, [a, b]| graph.binary(Binary::Less, b, a)),
    ("==", |graph, [a, b]| graph.binary(Binary::Equal, a, b)),
    (">=", |graph, [a, b]| negated(graph, Binary::Less, a, b)),
    ("<=", |graph, [a, b]| negated(graph, Binary::Less, b, a)),
    ("!=", |graph, [a, b]| negated(graph, Binary::Equal, a, b)),
];

const CONNECTIVES: [(&str, Logic); 2] = [
    ("&", |graph, [a, b]| graph.binary(Binary::Min, a, b)),
    ("|", |graph, [a, b]| graph.binary(Binary::Max, a, b)),
];

fn negated(graph: &mut Graph, comparison: Binary, a: Id, b: Id) -> Id {
    let condition = graph.binary(comparison, a, b);
    not(graph, condition)
}

/// A `bool` counts as 1 or 0 beside a condition.
pub fn truth(value: &Dynamic) -> Fallible<Value> {
    value.as_bool().map_or_else(|_| Value::of(value), |truth| Ok(Value::Integer(truth.into())))
}

fn logic(a: &Dynamic, b: &Dynamic, make: Logic) -> Fallible<Dynamic> {
    Ok(Value::broadcast([&truth(a)?, &truth(b)?], &|pair| traced(pair, make).map(Value::Condition))?
        .into_dynamic())
}

pub fn register(api: &mut Api) {
    api.section = "Formulas";
    api.engine.register_type_with_name::<Symbol>("symbol").register_type_with_name::<Condition>("condition");
    let (integer, real, array) = (TypeId::of::<INT>(), TypeId::of::<f64>(), TypeId::of::<rhai::Array>());
    let (symbol, condition, table) =
        (TypeId::of::<Symbol>(), TypeId::of::<Condition>(), TypeId::of::<Table>());
    let kinds = [integer, real, symbol, condition, array, table];
    let pairs = || kinds.into_iter().flat_map(|a| kinds.map(|b| [a, b]));

    api.document(
        &["a + b", "a - b", "a * b", "a / b", "a ** b", "-a"],
        "Arithmetic on numbers, and item by item on vectors. `1 / 2` is 0.5, `-x ** 2` is −(x²), and `+` adds arrays (`append` joins them).",
    );
    api.document(
        &["a % b"],
        "The remainder, item by item. It has the sign of `a`, so `-1 % 3` is −1; `a - b * floor(a / b)` has that of `b`.",
    );
    let is_number = |kind: &TypeId| [integer, real].contains(kind);
    for ((name, operation), types) in
        ARITHMETIC.into_iter().flat_map(|operator| pairs().map(move |types| (operator, types)))
    {
        // Rhai's own remainder of plain numbers is the same function.
        if operation == Binary::Remainder && types.iter().all(is_number) {
            continue;
        }
        let apply = move |arguments: &mut [&mut Dynamic]| {
            to_rhai(|| {
                Ok(binary(operation, &Value::of(arguments[0])?, &Value::of(arguments[1])?)?.into_dynamic())
            })
        };
        api.engine.register_raw_fn(name, types, move |_, arguments| apply(arguments));
        api.engine.register_raw_fn(format!("{name}="), types, move |_, arguments| {
            *arguments[0] = apply(arguments)?;
            Ok(())
        });
    }
    for kind in [symbol, condition, array, table] {
        for (name, sign) in [("-", -1), ("+", 1)] {
            api.engine.register_raw_fn(name, [kind], move |_, arguments| {
                to_rhai(|| {
                    Ok(binary(Binary::Multiply, &Value::Integer(sign), &Value::of(arguments[0])?)?
                        .into_dynamic())
                })
            });
        }
    }

    api.document(
        &["a < b", "a <= b", "a > b", "a >= b", "a == b", "a != b", "c & d", "c | d", "!c"],
        "Conditions, for `select`. In arithmetic a condition counts as 1 or 0.",
    );
    for (name, make) in COMPARISONS {
        // Rhai would answer false for any pair of types that has no comparison of its own.
        let is_rhais = |types: &[TypeId; 2]| {
            types.iter().all(is_number) || (["==", "!="].contains(&name) && *types == [array; 2])
        };
        for types in pairs().filter(|types| !is_rhais(types)) {
            let is_chained = types.contains(&condition) && name.starts_with(['<', '>']);
            api.engine.register_raw_fn(name, types, move |_, arguments| {
                if is_chained {
                    return to_rhai(|| Err(bad_input!("{CHAINED}").into()));
                }
                to_rhai(|| logic(arguments[0], arguments[1], make))
            });
        }
    }
    let boolean = TypeId::of::<bool>();
    for (name, kind) in ["<", "<=", ">", ">="].into_iter().flat_map(|name| kinds.map(|kind| (name, kind))) {
        api.engine.register_raw_fn(name, [boolean, kind], |_, _| {
            to_rhai::<bool>(|| Err(bad_input!("{CHAINED}").into()))
        });
    }
    for (name, make) in CONNECTIVES {
        for types in [[condition, condition], [condition, boolean], [boolean, condition]] {
            api.engine.register_raw_fn(name, types, move |_, arguments| {
                to_rhai(|| logic(arguments[0], arguments[1], make))
            });
        }
    }
    bind!(api, "!", |_, _, a: Condition| Ok(Condition(traced([&Value::Condition(a.0)], |graph, [a]| not(
        graph, a
    ))?)));
    bind!(api, SWITCH_GUARD, |_, _, value: Dynamic| match Value::of(&value) {
        Ok(found) if found.items().iter().any(|item| item.trace().is_some()) =>
            Err(bad_input!("{SYMBOLIC_BRANCH}").into()),
        _ => Ok(value),
    });
}
