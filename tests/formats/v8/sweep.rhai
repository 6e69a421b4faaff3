// Wrote the folder `sweep` beside it, in format 8, until a signal came during the second run:
//   mfgflow sweep sweep.rhai --out sweep --set weight=0.5 --vary goal=1,2,3 --seeds 7 --checkpoint-every 0
// Neither that folder nor this file may ever change.
let goal = param("goal", 0.0);
let terminal = param("weight", 1.0) * potential(|x| (x[0] - goal) ** 2);
solve(game(#{ initial: gaussian([0.0], 1.0), terminal: terminal }), #{
    particles: 256, steps: 2, epochs: 1, save_every: 0, keep: 8,
    flow: #{ hidden: [4], updates: 2000, batch: 16 },
});
