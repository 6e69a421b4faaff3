// Banks lend to each other, and borrow from a central bank to stay near the mean reserve.
// The model is that of Carmona, Fouque and Sun (arXiv 1308.2172), without its common noise. The parameters are our own.
let a = param("lending", 1.0);
let q = param("incentive", 0.5);
let epsilon = param("penalty", 1.0);
let c = param("final_penalty", 1.0);

// How far a bank's log-reserve is below the mean.
fn shortfall(x) { average(|y| y[0]) - x[0] }

solve(game(#{
    initial: gaussian([0.0], 0.5),
    horizon: param("horizon", 2.0),
    noise: param("noise", 0.5),
    dynamics: |x, u| [a * shortfall(x) + u[0]],
    effort: |x, u| u[0] ** 2 / 2 - q * u[0] * shortfall(x),
    running: potential(|x| epsilon / 2 * shortfall(x) ** 2),
    terminal: potential(|x| c / 2 * shortfall(x) ** 2),
}), #{ particles: param("particles", ()), epochs: param("epochs", ()) });
