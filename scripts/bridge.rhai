// A Schrödinger bridge: a noisy crowd must end with a given distribution, and goes round two obstacles on its way.
// For files of points, put `samples("start.npy")` and `samples("end.npy")` in place of the Gaussians.
let height = param("height", 12.0);

fn obstacle(x, centre) { exp(-norm2(x - centre) / 0.5) }

solve(game(#{
    initial: gaussian([-2.5, 0.0], 0.1),
    noise: param("noise", 0.7),
    running: height * potential(|x| obstacle(x, [-0.8, 0.3]) + obstacle(x, [0.8, -0.9])),
    terminal: 2000 * kl(gaussian([2.5, 0.0], [0.05, 0.3])),
}), #{ particles: param("particles", ()), epochs: param("epochs", ()) });
