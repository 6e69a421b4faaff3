// A sample of format 8: a bridge whose players follow a feedback policy with diagonal slopes.
solve(game(#{
    initial: gaussian([0.3, 0.0], 0.2),
    horizon: 2,
    noise: 0.5,
    dynamics: |x, u| u + (average(|y| y) - x) / 4,
    control_limit: 5,
    terminal: 20 * kl(uniform([1, 0], [3, 1]), #{ hidden: [4] }),
}), #{ particles: 32, batch: 64, steps: 4, epochs: 3, updates: 2, save_every: 0, explore: false, slopes: "diagonal",
    flow: #{ hidden: [4], updates: 4 } });
