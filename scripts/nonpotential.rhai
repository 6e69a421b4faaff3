// The non-potential game of Yu, Lee, Xie and Cheng (2025), section 6.2.
// Players head for x[1] = -1 and pay for trailing the crowd.
let weight = param("weight", 10.0);
let preset = param("preset", "default", ["default", "paper"]);

let chase = game(#{
    initial: gaussian([0.0, 1.0], [0.02, 0.1]),
    running: weight * kernel(|x, y| exp(x[1] - y[1])),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
});

if preset == "paper" {
    // The paper's recipe, with the settings that it leaves out taken from its authors' code.
    let particles = param("particles", 1000);
    solve(chase, #{
        particles: particles, steps: param("steps", 20), epochs: param("epochs", 100), tolerance: 0,
        quadrature: "left", update: "gradient", rate: 0.01, updates: 100, refresh_every: 2, save_every: 10,
        flow: #{
            hidden: [4, 8, 16], activation: "relu", initialisation: "pytorch", standardise: false,
            interpolant: "differences", integrator: "euler",
            updates: 100, batch: particles, rate: 0.01, schedule: "constant", betas: [0.9, 0.999], clip: 0,
        },
    });
} else {
    solve(chase, #{ particles: param("particles", 8192), steps: param("steps", 20), epochs: param("epochs", 8) });
}
