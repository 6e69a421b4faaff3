//! Fitting a pure transport to a short budget of `seconds`. Many updates of small networks beat a few of the usual ones.

use super::Settings;
use crate::base::Result;
use crate::game::Game;
use crate::options::Edition;
use rhai::Dynamic;

/// What one core does in a second, as `network_flops` counts. It is not measured, so that a run can resume anywhere.
const FLOPS: f64 = 9e10;
const SMALLEST: f64 = 0.25;

impl Settings {
    /// Reads the options of a solve, and returns them with the game as they want it estimated.
    pub fn of_solve(game: &Game, given: &Dynamic, edition: Edition) -> Result<(Game, Self)> {
        let game = game.for_stepping(Self::stepping(given));
        let usual = Self::read("solve", given, &game, edition, 1.0)?;
        let Some(seconds) = usual.seconds.filter(|_| usual.settles) else { return Ok((game, usual)) };
        // The work goes with the square of the networks' widths, and once more with the length of an epoch.
        let size = (seconds * FLOPS / usual.network_flops(&game)?).cbrt().clamp(SMALLEST, 1.0);
        let game = game.narrowed(size.powf(0.75));
        let mut settings = Self::read("solve", given, &game, edition, size)?;
        // The field gives vectors, and so needs more of its width than the cost.
        settings.flow.network = settings.flow.network.narrowed(size.sqrt());
        Ok((game, settings))
    }
}
