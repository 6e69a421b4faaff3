//! The expression that closures leave behind as they run on symbols.

use super::fault::Fallible;
use crate::base::{Result, bad_input, lock};
use crate::formula::{Expression, Graph, Id, MAX_NODES, MOST_DEPTH, Source, TIME};
use std::cell::RefCell;
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub struct Trace(Arc<Mutex<State>>);

struct State {
    expression: Expression,
    horizon: f64,
    /// On how it is written.
    notes: Vec<String>,
    /// The averages that are open.
    depth: usize,
    /// The graph's size when the outermost closure began.
    first: usize,
}

/// A number that depends on a particle.
#[derive(Clone)]
pub struct Symbol {
    pub trace: Trace,
    pub id: Id,
}

thread_local! {
    /// That of the closure which is running. `average` has no argument that could carry it.
    static CURRENT: RefCell<Option<Trace>> = const { RefCell::new(None) };
}

impl Trace {
    pub fn new(dimension: usize, controls: usize, horizon: f64) -> Self {
        let expression = Expression::new(dimension, controls);
        Self(Arc::new(Mutex::new(State { expression, horizon, notes: Vec::new(), depth: 0, first: 0 })))
    }

    /// For the function `name`, which only a game's closures can call.
    pub fn current(name: &str) -> Result<Self> {
        CURRENT.with_borrow(Clone::clone).ok_or_else(|| {
            bad_input!("`{name}` reads the population, so it belongs inside a game's closure, as in `potential(|x| … {name}(…) …)`")
        })
    }

    /// Runs a closure of the script's as part of this trace.
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self.clone()));
        if outer.as_ref().is_none_or(|outer| !outer.is(self)) {
            let mut state = lock(&self.0);
            state.first = state.expression.graph.size();
        }
        let result = call();
        CURRENT.set(outer);
        result
    }

    /// `work` is told how many other averages are open.
    pub fn within_average<T>(&self, work: impl FnOnce(usize) -> Fallible<T>) -> Fallible<T> {
        let depth = lock(&self.0).depth;
        if depth == MOST_DEPTH {
            return Err(bad_input!(
                "averages can be nested {MOST_DEPTH} deep; take the inner one out with `let`"
            )
            .into());
        }
        lock(&self.0).depth += 1;
        let result = work(depth);
        lock(&self.0).depth = depth;
        result
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Expression) -> T) -> T {
        work(&mut lock(&self.0).expression)
    }

    pub fn symbol(&self, id: Id) -> Symbol {
        Symbol { trace: self.clone(), id }
    }

    pub fn build(&self, make: impl FnOnce(&mut Graph) -> Id) -> Result<Symbol> {
        let State { expression, first, .. } = &mut *lock(&self.0);
        let id = make(&mut expression.graph);
        if expression.graph.size() > *first + MAX_NODES {
            return Err(bad_input!(
                "this formula has grown past {MAX_NODES} operations, the most that one closure may have; \
                 simplify it, or write it as a sum of several couplings"
            ));
        }
        Ok(self.symbol(id))
    }

    /// In the game's own units.
    pub fn time(&self) -> Result<Symbol> {
        let horizon = lock(&self.0).horizon;
        self.build(|graph| {
            let share = graph.input(Source::Shared, TIME);
            graph.scale(horizon, share)
        })
    }

    pub fn note(&self, note: Option<String>) {
        lock(&self.0).notes.extend(note);
    }

    pub fn notes(&self) -> Vec<String> {
        lock(&self.0).notes.clone()
    }
}
