// The bridge "S-tunnel" of Liu, Chen, So and Theodorou (2022, DeepGSB): a crowd winds between two walls.
// The ends, the walls, the drift, the noise, the horizon and the kernel are those of the authors' code.
// The weights are our own; that of `kl` stands for an exact end. A softplus stands for the walls' step of 1500.
// The congestion is off by default.
fn wall(x, centre) { softplus((90 - 20 * (x[0] - centre[0]) ** 2 - (x[1] - centre[1]) ** 2) / 10) }

let walls = potential(|x| wall(x, [5, 6]) + wall(x, [-5, -6]));
let congestion = kernel(|x, y| 2 / (1 + norm2(x - y)));

solve(game(#{
    initial: gaussian([-11.0, -1.0], 0.5),
    horizon: 3,
    noise: 1.0,
    dynamics: |x, u| u + [6, 0],
    running: param("height", 10.0) * walls + param("congestion", 0.0) * congestion,
    terminal: 2000 * kl(gaussian([11.0, 1.0], 0.5)),
}), #{ particles: param("particles", ()), epochs: param("epochs", ()), updates: param("updates", ()) });
