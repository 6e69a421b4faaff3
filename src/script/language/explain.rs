//! The wording of errors when they come out of the interpreter.

use super::entry::{Entry, name_in};
use super::fault::NeedsResult;
use super::habits;
use super::sources::Sources;
use crate::base::{Error, bad_input, words};
use rhai::{EvalAltResult, ParseErrorType, Position};

/// Why a script stopped: an error in the user's terms, with its line, or the place where a rehearsal ended.
pub fn explain(error: &EvalAltResult, sources: &Sources, functions: &[Entry]) -> Result<String, Error> {
    let (mut innermost, mut places) = (error, vec![error.position()]);
    while let EvalAltResult::ErrorInFunctionCall(_, _, inner, _) | EvalAltResult::ErrorInModule(_, inner, _) =
        innermost
    {
        innermost = inner;
        places.push(inner.position());
    }
    places.retain(|place| !place.is_none());
    let error = match innermost {
        EvalAltResult::ErrorTerminated(value, _) if value.is::<NeedsResult>() => {
            return Ok(sources.place(places.first().copied().unwrap_or(Position::NONE)));
        }
        EvalAltResult::ErrorRuntime(value, _) | EvalAltResult::ErrorTerminated(value, _) => {
            value.clone().try_cast::<Error>().unwrap_or_else(|| bad_input!("{value}"))
        }
        other => Error::Input(reword(other, sources, functions)),
    };
    Err(error.reword(|mut text| {
        if let [outermost, .., _] | [outermost] = places[..] {
            text += &sources.quote(places[places.len() - 1]);
            if outermost.line() != places[places.len() - 1].line() {
                text += &format!("\n  reached from {}", sources.place(outermost));
            }
        }
        text
    }))
}

fn reword(error: &EvalAltResult, sources: &Sources, functions: &[Entry]) -> String {
    match error {
        EvalAltResult::ErrorMismatchDataType(_, found, _) if found.to_lowercase().ends_with("condition") => {
            SYMBOLIC_BRANCH.to_string()
        }
        EvalAltResult::ErrorMismatchDataType(wanted, found, _) if wanted == "i64" => match found.as_str() {
            range if range.contains("ange") => format!("an index is one number; {}", habits::SLICE),
            _ => "a whole number is needed here, written without a decimal point; `a.to_int()` makes one".into(),
        },
        EvalAltResult::ErrorDotExpr(text, _) if text.contains("'array'") => {
            "a vector has no named parts; its coordinates are `x[0]`, `x[1]`, … and its dimension is `x.len()`".into()
        }
        EvalAltResult::ErrorArrayBounds(length, index, _) => {
            format!("index {index} is outside a vector of dimension {length}; indices start at 0")
        }
        EvalAltResult::ErrorPropertyNotFound(name, _) => {
            format!("this map has no key `{name}`; check its spelling")
        }
        EvalAltResult::ErrorVariableNotFound(name, _) if sources.variables.contains(name) => format!(
            "`{name}` is not known here: define it with `let` before this line, or, inside a `fn`, pass it as an argument"
        ),
        EvalAltResult::ErrorVariableNotFound(name, _) => {
            let near = words::nearest(name, sources.variables.iter().map(String::as_str));
            let remedy = habits::for_name(name).map(str::to_string);
            let remedy = remedy.or(near.map(|near| format!("did you mean `{near}`?")));
            format!(
                "`{name}` is not defined; {}",
                remedy.unwrap_or("define it with `let`, or list it among the closure's arguments".into())
            )
        }
        EvalAltResult::ErrorFunctionNotFound(signature, _) => unknown_function(signature, sources, functions),
        EvalAltResult::ErrorStackOverflow(_) => {
            "functions call each other too deeply; is a recursion endless?".to_string()
        }
        EvalAltResult::ErrorParsing(ParseErrorType::ExprTooDeep, _) => {
            "this expression nests too deeply; name its parts with `let`, or use a loop".to_string()
        }
        other => {
            let text = other.to_string();
            let text = text.rsplit_once(" (line ").map_or(&*text, |(message, _)| message);
            let line = sources.split(other.position()).filter(|_| matches!(other, EvalAltResult::ErrorParsing(..)));
            match line.and_then(|(before, after)| habits::for_syntax(text, before, after)) {
                Some(remedy) => format!("{text}; {remedy}"),
                None => text.to_string(),
            }
        }
    }
}

pub const SYMBOLIC_BRANCH: &str = "a formula is traced once for all particles, so `if`, `while`, `switch`, `&&` and `||` cannot \
     depend on a particle's position; write `select(condition, a, b)`, and join conditions with `&` and `|`";

fn unknown_function(signature: &str, sources: &Sources, functions: &[Entry]) -> String {
    let (name, arguments) = signature.split_once(" (").unwrap_or((signature, ")"));
    let kinds = arguments.replace("i64", "number").replace("f64", "number").replace("Fn", "closure");
    let kinds = kinds.replace("symbol", "number").replace("&str | ImmutableString | String", "text");
    let forms = functions.iter().flat_map(|entry| entry.forms).filter(|form| name_in(form) == Some(name));
    let forms: Vec<String> = forms.map(|form| format!("`{form}`")).collect();
    if !forms.is_empty() {
        return format!("`{name}` cannot take these arguments: ({kinds}; write {}", forms.join(" or "));
    }
    if name.starts_with("..") && arguments.contains("f64") {
        return "a range needs whole numbers; `a.to_int()` makes a decimal one whole".into();
    }
    if sources.arities.contains_key(name) || !name.starts_with(char::is_alphabetic) {
        return format!("`{name}` cannot take these arguments: ({kinds}");
    }
    if sources.variables.contains(name) || ["x", "y"].contains(&name) {
        return format!(
            "`{name}` is a variable, not a function: a vector's item is `{name}[i]`, and a closure is called with `{name}.call(…)`"
        );
    }
    let own = sources.arities.keys().map(String::as_str).filter(|name| !name.contains('$'));
    let known = functions.iter().flat_map(Entry::names).map(|name| -> &str { name }).chain(own);
    match (habits::for_name(name), words::nearest(name, known)) {
        (Some(remedy), _) => format!("there is no function `{name}` that takes ({kinds}; {remedy}"),
        (_, Some(near)) => format!("there is no function `{name}`; did you mean `{near}`?"),
        _ => format!("there is no function `{name}` that takes ({kinds}"),
    }
}
