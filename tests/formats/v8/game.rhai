// Wrote the runs beside it, in format 8: `finished` to its end, and `interrupted` until a signal came.
// Neither they nor this file may ever change.
let flow = #{ hidden: [4], updates: 20, batch: 16 };
let start = gaussian([0.0, 1.0], [0.02, 0.1]);
let chase = game(#{
    initial: start,
    running: kernel(|x, y| exp(-norm2(x - y))) + 0.01 * density(|x, p| p),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
});
solve(chase, #{ name: "chase", particles: 16, steps: 3, epochs: 1, save_as: "f16", flow: flow });
save("numbers", [[1, 2], [3, 4]]);

let transport = game(#{
    initial: start,
    running: 0.1 * density(|x, p| ln(p)),
    terminal: 5 * kl(gaussian([2, 0], 0.5), #{ hidden: [4] }),
});
solve(transport, #{ particles: 16, steps: 2, epochs: 2, updates: 20, flow: flow });

// A pure transport of weighted points, with a turned frame.
let points = samples(sample(gaussian([0.0, 1.0], [[1.0, 0.5], [0.5, 1.0]]), 40), #{ mass: zeros(40).map(|zero, i| 1 + i % 3) });
let goal = uniform([0.0, 0.0], [1.0, 2.0]);
let carry = game(#{ initial: points, terminal: transport_weight(points, goal) * kl(goal, #{ hidden: [4] }) });
solve(carry, #{ name: "carry", particles: 16, steps: 2, epochs: 2, updates: 2, turn_frame: true, save_every: 0, flow: #{ hidden: [4], updates: 4 } });
