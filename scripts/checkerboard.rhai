// The paper's toy example: optimal transport from a 4 x 4 checkerboard to a standard Gaussian.
// The squared Wasserstein distance is 3.79.
let board = checkerboard();
let normal = gaussian([0.0, 0.0], 1.0);

if param("preset", "default", ["default", "paper"]) == "paper" {
    // The paper's recipe, with what it leaves out taken from its authors' code. It takes hours on a CPU.
    let batch = param("batch", 2048);
    let particles = param("particles", 20000);
    let updates = param("updates", 1000);
    let network = #{
        hidden: zeros(6) + param("width", 512), activation: "relu", initialisation: "pytorch",
        optimiser: "adam", batch: batch, rate: 0.001, schedule: "constant", betas: [0.9, 0.999], clip: 0,
    };
    let classifier = network + #{
        estimator: "classifier", warm_up_updates: updates, first_updates: 0, refresh_updates: 20, last_updates: 20,
    };
    // Each of the paper's steps is a pass over all particles, and the classifier is refreshed after every ten.
    let batches = ceiling(1.0 * particles / batch);
    solve(game(#{ initial: board, terminal: 180 * kl(normal, classifier) }), #{
        particles: particles, steps: 9, epochs: param("epochs", 20), start: "pairs",
        update: "dense_adam", rate: 0.001, batch: batch, updates: updates * batches, refresh_every: 10 * batches,
        flow: network + #{ updates: updates, standardise: false, interpolant: "differences" },
    });
} else {
    let transport = game(#{ initial: board, terminal: transport_weight(board, normal) * kl(normal) });
    solve(transport, #{ particles: param("particles", ()), epochs: param("epochs", ()), updates: param("updates", ()) });
}
