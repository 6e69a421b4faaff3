use super::{Solver, Unobserved, judge};
use crate::base::Result;
use crate::device::random::Key;
use crate::device::{Archive, Buffer, Persist, cpu};
use crate::formula::{Graph, Source, Unary};
use crate::game::formulas::Term;
use crate::game::kl::{self, KlSettings, Setting};
use crate::game::{Coupling, Distribution, Game};
use crate::options::{Edition, Given};
use crate::settings::Settings;
use std::sync::Arc;

const EDITION: Edition = Edition(3);

fn normal(mean: f64) -> Distribution {
    Distribution::diagonal(vec![mean], vec![1.0]).unwrap()
}

/// weight · (x − pull · y)²
fn spring(weight: f64, pull: f64) -> Arc<dyn Coupling> {
    let mut graph = Graph::default();
    let (x, y) = (graph.input(Source::X, 0), graph.input(Source::Y, 0));
    let gap = graph.sum_of_terms(&[(1.0, x), (-pull, y)]);
    let kernel = graph.unary(Unary::Square, gap);
    Arc::new(Term::of_kernel("the spring", weight, 1, graph, kernel))
}

/// weight · KL to N(0, 1), for players from N(2, 1).
fn aim(weight: f64) -> Arc<dyn Coupling> {
    let (settings, initial) = (
        [false, true].map(|in_rounds| KlSettings::read("kl", &Given::none(), 1, in_rounds, None).unwrap()),
        normal(2.0),
    );
    let setting = Setting {
        label: "the kl",
        weight,
        alone_from: Some(&initial),
        is_only_cost: false,
        edition: EDITION,
        feedback: None,
    };
    kl::coupling(setting, &normal(0.0), &settings).unwrap()
}

/// A transport's, whose cost is learned.
pub fn transport_game() -> Game {
    Game::new(Vec::new(), vec![aim(50.0)], normal(2.0))
}

/// 3 x² is paid along the way, and again at the end.
pub fn quadratic_game() -> Game {
    Game::new(vec![spring(3.0, 0.0)], vec![spring(3.0, 0.0)], normal(2.0))
}

pub fn solver(game: &Game, options: &str) -> Solver {
    let given = rhai::Engine::new().eval(&format!("#{{ {options} }}")).unwrap();
    Solver::new(
        &cpu::open(),
        game,
        &Settings::read("solve", &given, game, EDITION, 1.0).unwrap(),
        Key::new(3),
    )
    .unwrap()
}

/// Every bit that a checkpoint would hold.
#[derive(Default, PartialEq)]
struct State(Vec<u8>);

impl Archive for State {
    fn buffer(&mut self, _: &str, buffer: &mut Buffer) -> Result<()> {
        self.0.extend(bytemuck::cast_slice(&cpu::open().to_vec(buffer.span())?));
        Ok(())
    }

    fn bytes(&mut self, _: &str, _: usize, bytes: &mut Vec<u8>) -> Result<()> {
        self.0.extend(bytes.iter());
        Ok(())
    }
}

fn state(solver: &mut Solver) -> State {
    let mut state = State::default();
    solver.persist(&mut state, "").unwrap();
    state.0.extend(bytemuck::cast_slice(&cpu::open().to_vec(solver.particles.gradient.span()).unwrap()));
    state
}

#[test]
fn judging_changes_no_state() {
    for terminal in [spring(1.0, 0.0), aim(5.0), aim(50.0)] {
        let game = Game::new(vec![spring(1.0, 0.5)], vec![terminal], normal(2.0));
        let mut solver = solver(&game, "particles: 64, steps: 4, updates: 5, flow: #{ updates: 9 }");
        solver.resample().unwrap();
        solver.move_particles(None, &mut Unobserved).unwrap();
        solver.match_flow(None, &mut Unobserved).unwrap();
        let (residual, before) = (solver.residual().unwrap(), state(&mut solver));
        judge::epoch(&mut solver.subject(), [residual, 0.0], 5).unwrap();
        solver.outcome().unwrap();
        assert!(state(&mut solver) == before);
        solver.resample().unwrap();
        assert!(state(&mut solver) != before);
    }
}
