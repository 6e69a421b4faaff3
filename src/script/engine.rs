//! The interpreter, set up so that it cannot silently give a wrong game.

use super::bindings::{self, Api};
use super::language::explain::explain;
use super::language::fault::to_rhai;
use super::language::{sources, syntax};
use super::run::session::Session;
use crate::base::{Result, bad_input, lock};
use crate::batch::signals;
use crate::report::progress;
use rhai::{AST, Dynamic, Engine, EvalAltResult, Module, ModuleResolver, OptimizationLevel, Position, Scope};
use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// Rhai's own limits differ between debug and release builds.
const MOST_NESTING: usize = 2048;
const MOST_CALLS: usize = 256;

fn bare_engine(mut engine: Engine) -> Engine {
    engine
        .set_max_expr_depths(MOST_NESTING, MOST_NESTING)
        .set_max_call_levels(MOST_CALLS)
        .set_fail_on_invalid_map_property(true)
        // Both of these would compute `1 / 2` by Rhai's rule and not by ours.
        .set_fast_operators(false)
        .set_optimization_level(OptimizationLevel::None);
    engine
}

/// The engine with every binding, and their documentation.
pub fn build(session: &Arc<Session>) -> Api {
    let mut api = Api {
        engine: bare_engine(Engine::new()),
        session: session.clone(),
        section: "",
        entries: Vec::new(),
    };
    bindings::ALL.iter().for_each(|register| register(&mut api));
    let is_quiet = session.is_rehearsal();
    let print = move |text: &str| {
        if !is_quiet {
            let _ = progress::above_bar(|| writeln!(std::io::stdout(), "{text}"));
        }
    };
    api.engine.on_print(print).on_debug(move |text, _, _| print(text));
    api
}

/// Runs a script. Returns where a rehearsal stopped, if that was before its end.
pub fn execute(session: &Arc<Session>, path: &Path, text: &str) -> Result<Option<String>> {
    let mut api = build(session);
    api.engine.set_module_resolver(Modules { session: session.clone(), loaded: Mutex::default() });
    // An epoch under way is left to reach its checkpoint.
    let watched = session.clone();
    api.engine.on_progress(move |_| {
        let signal = signals::check().err().filter(|_| !watched.state().is_solving);
        signal.or_else(|| watched.limits.check().err()).map(Dynamic::from)
    });
    match compile(session, &api.engine, path, text).and_then(|ast| api.engine.run_ast(&ast)) {
        Ok(()) => {
            if session.is_rehearsal() && session.state().plan.lines.is_empty() && session.sources().makes_game
            {
                tracing::warn!("the script makes a game and never solves it; end it with `solve(my_game);`");
            }
            Ok(None)
        }
        Err(error) => explain(&error, &session.sources(), &api.entries).map(Some),
    }
}

fn compile(session: &Session, engine: &Engine, path: &Path, text: &str) -> Result<AST, Box<EvalAltResult>> {
    let text = to_rhai(|| Ok(session.sources().add(path, text)?))?;
    // Only the parser can cut interpolated strings into tokens, so we listen to a first parse.
    let (tokens, mut parser) = (Arc::new(Mutex::new(Vec::new())), bare_engine(Engine::new_raw()));
    let heard = tokens.clone();
    #[expect(deprecated, reason = "Rhai marks the callback as volatile, not as going away")]
    parser.on_parse_token(move |token, position, _| {
        lock(&heard).push((token.clone(), position));
        token
    });
    parser.compile(&text)?;
    let tokens = lock(&tokens);
    if let Some(position) = syntax::caret(&tokens) {
        let error = bad_input!("`^` is not a power in Rhai; write `**`, as in `x ** 2`");
        return Err(EvalAltResult::ErrorRuntime(Dynamic::from(error), position).into());
    }
    let mut ast = engine.compile(syntax::rewrite(&text, &tokens))?;
    ast.set_source(path.to_string_lossy().as_ref());
    let mut sources = session.sources();
    syntax::collect_names(&tokens, &mut sources);
    for function in ast.iter_functions() {
        let names: Vec<String> = function.params.iter().map(|name| name.to_string()).collect();
        sources.arities.entry(function.name.to_string()).or_default().insert(names.len(), names);
    }
    Ok(ast)
}

/// Finds `import "name"` beside the file that asks for it.
struct Modules {
    session: Arc<Session>,
    /// A module that is still being loaded has no value yet.
    loaded: Mutex<HashMap<PathBuf, Option<Arc<Module>>>>,
}

impl ModuleResolver for Modules {
    fn resolve(
        &self,
        engine: &Engine,
        source: Option<&str>,
        name: &str,
        position: Position,
    ) -> Result<Arc<Module>, Box<EvalAltResult>> {
        let file = if name.ends_with(".rhai") { name.to_string() } else { format!("{name}.rhai") };
        let path = Path::new(source.unwrap_or_default()).parent().unwrap_or(Path::new("")).join(file);
        let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
        let load = || {
            let known = lock(&self.loaded).get(&identity).cloned();
            if let Some(known) = known {
                return to_rhai(|| {
                    Ok(known.ok_or_else(|| {
                        bad_input!("{} imports itself, perhaps through others", path.display())
                    })?)
                });
            }
            lock(&self.loaded).insert(identity.clone(), None);
            let text = to_rhai(|| Ok(sources::read(&path)?))?;
            to_rhai(|| Ok(self.session.note_input(&format!("the module {name}"), text.as_bytes())?))?;
            let ast = compile(&self.session, engine, &path, &text)?;
            let module = Arc::new(Module::eval_ast_as_new(Scope::new(), &ast, engine)?);
            lock(&self.loaded).insert(identity.clone(), Some(module.clone()));
            Ok(module)
        };
        load().map_err(|error| EvalAltResult::ErrorInModule(name.to_string(), error, position).into())
    }
}
