//! Where Rhai's grammar differs from a mathematician's, found from its tokens.

use super::sources::Sources;
use rhai::{Position, Token};

pub type Tokens = [(Token, Position)];

/// The function that a `switch` passes its value through, to refuse one that depends on a particle.
pub const SWITCH_GUARD: &str = "switch_on_constant";

/// The first `^`, which Rhai reads as exclusive or.
pub fn caret(tokens: &Tokens) -> Option<Position> {
    tokens
        .iter()
        .find(|(token, _)| matches!(token, Token::XOr | Token::XOrAssign))
        .map(|(_, position)| *position)
}

/// Records the names of variables and parameters, for suggestions.
pub fn collect_names(tokens: &Tokens, sources: &mut Sources) {
    for window in tokens.windows(3) {
        match (&window[0].0, &window[1].0, &window[2].0) {
            (Token::Let | Token::Const | Token::For, Token::Identifier(name), _) => {
                sources.variables.insert(name.to_string());
            }
            (Token::Identifier(function), Token::LeftParen, Token::StringConstant(name))
                if **function == "param" =>
            {
                sources.parameter_names.push(name.to_string());
            }
            (Token::Identifier(function), Token::LeftParen, _) if **function == "game" => {
                sources.makes_game = true
            }
            _ => {}
        }
    }
}

/// The text with `-a ** b` turned into `-(a ** b)`, and each `switch` guarded. No line moves.
pub fn rewrite(text: &str, tokens: &Tokens) -> String {
    let place =
        |position: Position| (position.line().unwrap_or(usize::MAX), position.position().unwrap_or(1));
    let before = |index: usize| {
        tokens
            .get(index)
            .filter(|(token, _)| *token != Token::EOF)
            .map_or((usize::MAX, 0), |(_, at)| place(*at))
    };
    let mut insertions: Vec<((usize, usize), String)> = Vec::new();
    for (index, (token, position)) in tokens.iter().enumerate() {
        let (line, column) = place(*position);
        let base_end = match token {
            Token::UnaryMinus => operand_end(tokens, index + 1),
            Token::Minus if index > 0 && !ends_value(&tokens[index - 1].0) => operand_end(tokens, index + 1),
            Token::IntegerConstant(value) if *value < 0 => index + 1,
            Token::FloatConstant(value) if value.0.is_sign_negative() => index + 1,
            Token::Switch => {
                let body = scan(tokens, index + 1, |token, depth| depth == 0 && *token == Token::LeftBrace);
                insertions.extend([
                    (before(index + 1), format!(" {SWITCH_GUARD}(")),
                    (before(body), ")".to_string()),
                ]);
                continue;
            }
            _ => continue,
        };
        let mut end = base_end;
        while tokens.get(end).is_some_and(|(token, _)| *token == Token::PowerOf) {
            end = operand_end(tokens, end + 1);
        }
        if end > base_end {
            insertions.extend([((line, column + 1), "(".to_string()), (before(end), ")".to_string())]);
        }
    }
    insertions.sort_by_key(|(place, _)| *place);
    let mut insertions = insertions.into_iter().peekable();
    let (mut rewritten, mut here) = (String::new(), (1, 1));
    for character in text.chars().chain(['\n']) {
        while let Some((_, inserted)) = insertions.next_if(|(place, _)| *place <= here) {
            rewritten += &inserted;
        }
        rewritten.push(character);
        here = if character == '\n' { (here.0 + 1, 1) } else { (here.0, here.1 + 1) };
    }
    rewritten.extend(insertions.map(|(_, inserted)| inserted));
    rewritten
}

fn opens(token: &Token) -> bool {
    matches!(
        token,
        Token::LeftParen | Token::LeftBracket | Token::QuestionBracket | Token::LeftBrace | Token::MapStart
    )
}

fn closes(token: &Token) -> bool {
    matches!(token, Token::RightParen | Token::RightBracket | Token::RightBrace)
}

/// Whether a minus after this token subtracts. After `}` it may do either, and bracketing the power is right for both.
fn ends_value(token: &Token) -> bool {
    use Token::{FloatConstant, Identifier, IntegerConstant, RightBracket, RightParen, Unit};
    matches!(token, Identifier(_) | IntegerConstant(_) | FloatConstant(_) | RightParen | RightBracket | Unit)
}

/// The first index from `start` whose token meets `stop`, given the depth of brackets before it.
fn scan(tokens: &Tokens, start: usize, stop: impl Fn(&Token, usize) -> bool) -> usize {
    let mut depth = 0usize;
    let found = tokens.iter().skip(start).position(|(token, _)| {
        let is_found = stop(token, depth);
        depth = (depth + usize::from(opens(token))).saturating_sub(usize::from(closes(token)));
        is_found
    });
    found.map_or(tokens.len(), |offset| start + offset)
}

/// The index after the operand that begins at `index`: signs, an atom, and its calls, indices and fields.
fn operand_end(tokens: &Tokens, mut index: usize) -> usize {
    let token = |index: usize| tokens.get(index).map_or(&Token::EOF, |(token, _)| token);
    let after_group = |index: usize| scan(tokens, index, |token, depth| depth == 1 && closes(token)) + 1;
    while matches!(token(index), Token::Minus | Token::UnaryMinus | Token::Plus | Token::UnaryPlus) {
        index += 1;
    }
    while matches!(token(index), Token::If | Token::Else | Token::Switch) {
        index = after_group(scan(tokens, index, |token, depth| depth == 0 && *token == Token::LeftBrace));
        if *token(index) != Token::Else {
            return index;
        }
    }
    index = if opens(token(index)) { after_group(index) } else { index + 1 };
    loop {
        index = match token(index) {
            Token::LeftParen | Token::LeftBracket | Token::QuestionBracket => after_group(index),
            Token::Unit => index + 1,
            Token::Period | Token::Elvis | Token::DoubleColon => index + 2,
            _ => return index,
        };
    }
}
