// Crowd motion past an obstacle (Ruthotto, Osher, Li, Nurbekyan and Fung, PNAS 2020).
// Only the first two coordinates matter, so the cost is the same in every dimension.
// Without the obstacle the optimum is a shift by 5.660, at a total cost of 16.981.
let d = param("dimension", 2);
let obstacle = param("obstacle", 50.0);

let up = zeros(d);
up[1] = 3.0;

// The density of N(0, diag(1, 0.5)).
let hill = potential(|x| exp(-x[0] ** 2 / 2 - x[1] ** 2) / (2 * PI() * sqrt(0.5)));
// The original has an entropy of weight 0.01.
let entropy = param("entropy", 0.0) * density(|x, p| ln(p));

let crowd = game(#{
    initial: gaussian(up, 0.3),
    running: obstacle * hill + entropy,
    terminal: 5 * kl(gaussian(-up, 0.3)),
});

// The answer is close to a Gaussian one, so a short run is enough.
solve(crowd, #{
    particles: param("particles", 4096), epochs: param("epochs", 16), updates: param("updates", 32),
    flow: #{ updates: param("flow_updates", 128) },
});
