// Wrote the runs beside it, in format 3: `finished` to its end, and `interrupted` until a signal came.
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
