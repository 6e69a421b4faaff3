// Optimal transport between two files of points, as a game whose terminal cost is a large multiple of KL.
//   mfgflow run scripts/transport.rhai --set source=FILE --set target=FILE
// `--set mass=COLUMN` weighs the points; modules/points.rhai has the other options of the files.
// A tenth of each file is held out, and the measures that the run prints come from those points.
import "modules/points" as points;

let source = points::side("source");
let target = points::side("target");
let estimator = param("estimator", "dual", ["dual", "classifier"]);

let transport = game(#{
    initial: source,
    terminal: param("weight", transport_weight(source, target)) * kl(target, #{ estimator: estimator }),
});

let solution = solve(transport, #{
    particles: param("particles", ()),
    epochs: param("epochs", ()),
    updates: param("updates", ()),
    seconds: param("seconds", ()),
    turn_frame: param("turn_frame", ()) ?? "if_steep",
    early_stopping: param("early_stopping", ()),
});

let score = points::score(solution);
if score != () {
    save("l2_uvp", score);
    print(`L2-UVP ${score}`);
}
