// Quadcopters fly to a goal through gusts, and keep clear of each other. The game follows Lin et al. (2021, APAC-Net).
// The parameters are our own. A state is the position, the angles [roll, pitch, yaw], and then the rates of both.
// The controls are the thrust beyond hovering, and three torques.
let gravity = 9.81;
let mass = 0.5;
let goal = [1.0, 1.0, 1.0];

fn position(x) { x.extract(0..3) }

solve(game(#{
    initial: gaussian([-1, -1, -1, 0, 0, 0, 0, 0, 0, 0, 0, 0], zeros(12).map(|zero, i| if i < 3 { 0.1 } else { 0.005 })),
    horizon: 2,
    noise: [0, 0, 0, 0, 0, 0, 0.3, 0.3, 0.3, 0.2, 0.2, 0.2],
    controls: 4,
    dynamics: |x, u| {
        let s = sin(x.extract(3..6));
        let c = cos(x.extract(3..6));
        let lift = gravity + u[0] / mass;
        [
            x[6], x[7], x[8], x[9], x[10], x[11],
            lift * (c[0] * s[1] * c[2] + s[0] * s[2]),
            lift * (c[0] * s[1] * s[2] - s[0] * c[2]),
            lift * c[0] * c[1] - gravity,
            u[1], u[2], u[3],
        ]
    },
    running: param("aversion", 1.0) * kernel(|x, y| exp(-norm2(position(x) - position(y)) / 0.5)),
    terminal: potential(|x| 2 * norm2(position(x) - goal) + 0.5 * norm2(x.extract(3..12))),
}), #{ particles: param("particles", ()), epochs: param("epochs", ()) });
