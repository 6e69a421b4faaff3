// Birds steer by acceleration, and pay for flying unlike their neighbours. A state is [position, velocity].
// The cost is Cucker and Smale's pull, as in the game of Nourian, Caines and Malhamé (2011). The parameters are our own.
let beta = param("beta", 1.0);

solve(game(#{
    initial: gaussian([0.0, 0.0], [1.0, 0.5]),
    horizon: param("horizon", 3.0),
    noise: [0.0, param("noise", 0.3)],
    controls: 1,
    dynamics: |x, u| [x[1], u[0]],
    running: param("alignment", 4.0) * potential(|x| average(|y| (y[1] - x[1]) / (1 + (x[0] - y[0]) ** 2) ** beta) ** 2),
}), #{ particles: param("particles", ()), epochs: param("epochs", ()) });
