// A sample of format 8: two populations, with walls, a torus and a planner.
solve(#{
    a: game(#{
        initial: uniform([0, 0], [1, 1]), noise: 0.5, domain: walls(0, 1), objective: "social",
        dynamics: |x, u| u + average("b", |y, v| v[0]) + average(|y| y) / 4,
        running: density(|x, p| p) + potential(|x| density_at("b", [x[0]])),
    }),
    b: game(#{
        initial: gaussian([0.5], 0.1), noise: 0.2, domain: torus(0, 1),
        terminal: potential(|x| average("a", |y| cos(2 * PI() * (x[0] - y[1])))),
    }),
}, #{ particles: 32, batch: 64, steps: 4, epochs: 3, updates: 2, save_every: 0, explore: false,
    flow: #{ hidden: [4], updates: 4 } });
