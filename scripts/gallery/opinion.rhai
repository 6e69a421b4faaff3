// Opinions that would polarise are steered to one broad camp (Liu, Chen, So and Theodorou, 2022, DeepGSB).
// The parameters are those of the authors' code, and above two dimensions those of its game in 1,000, but for these of our own.
// A side is taken by tanh, not by a sign. The topic turns smoothly, where theirs is a random path. Their entropy is left out.
// Above two dimensions the strength is 2, where theirs is 6.
let d = param("dimension", 2);
let strength = param("strength", if d == 2 { 1.0 } else { 2.0 });
let doubt = param("doubt", 0.25);
let horizon = 3.0;

let variances = [if d == 2 { 0.5 } else { 4.0 }];
variances.pad(d, 0.25);

fn topic(t, d) {
    let xi = [];
    for i in range(0, d, 2) {
        let angle = 0.6 * i ** 2 + 2 * cos(1 + i / 2) * t;
        xi.append([cos(angle), sin(angle)]);
    }
    xi.extract(0..d) / sqrt(d / 2)
}
fn damped(x) { x / (norm2(x) + 1e-8) ** 0.25 }

solve(game(#{
    initial: gaussian(zeros(d), variances),
    horizon: horizon,
    noise: param("noise", if d == 2 { 0.1 } else { 0.5 }),
    dynamics: |x, u, t| {
        let xi = topic(t, d);
        let party_line = damped(average(|y| tanh(dot(xi, y) / doubt) * damped(y)));
        u + strength * (1 - exp(8 * (t / horizon - 1))) ** 5 * tanh(dot(xi, x) / doubt) * party_line
    },
    terminal: 2000 * kl(gaussian(zeros(d), 3.0)),
}), #{
    slopes: param("slopes", ()), particles: param("particles", ()), epochs: param("epochs", ()), updates: param("updates", ()),
});
