// Image-to-image translation: transport between two sets of images in an autoencoder's latent space.
// celeba.rhai, shoes.rhai and fashion.rhai each give `run` their images and their settings.

// The settings of Yu, Lee, Xie and Cheng (2025), and of their code where the paper is silent.
// Each of `passes` moves every particle once, in batches of `batch`.
fn paper_settings(autoencoder_epochs, epochs, batch, passes, flow_updates) {
    let adam = #{
        optimiser: "adam", batch: 256, rate: 0.001, schedule: "constant", betas: [0.9, 0.999], clip: 0,
        initialisation: "pytorch",
    };
    #{
        size: 64,
        autoencoder: #{
            widths: [128, 256, 512, 512], latent_channels: 12, blocks: 2,
            epochs: autoencoder_epochs, batch: 32, rate: 4.5e-6, schedule: "constant", divergence_weight: 1e-6,
        },
        latents: #{ sampled: true, hold_out: "validation" },
        weight: 280.0,
        estimator: "classifier",
        flow: adam + #{ widths: [64, 256, 512, 512, 1024], activation: "relu", standardise: false },
        critic: #{ widths: [256, 512, 512, 1024, 1024] },
        classifier: #{
            kl: adam + #{ activation: "relu", warm_up_updates: 2000, first_updates: 0, refresh_updates: 10 },
            solve: #{
                particles: 15000, steps: 14, epochs: epochs, update: "dense_adam", rate: 0.001, batch: batch,
                start: "lines", start_updates: 10000, start_at_random_times: true,
            },
            passes: passes,
            flow: #{ updates: flow_updates, interpolant: "differences" },
        },
        // Not the paper's, and not tuned at this size.
        dual: #{
            kl: #{ activation: "silu", rate: 0.0002 },
            solve: #{ particles: 15000, steps: 14, epochs: epochs, batch: 256, updates: 1000 },
            flow: #{ updates: 2000, standardise: true, schedule: "cosine" },
        },
        baseline: #{ solve: #{ steps: 14, epochs: 100 }, flow: #{ updates: 4000, batch: 512 } },
        rounded: false,
    }
}

// Every stage in a second or two, to try a data set or a machine.
fn tiny_settings() {
    let solve = #{ particles: 32, steps: 2, epochs: 2, batch: 16, updates: 4 };
    #{
        size: 16,
        most: 64,
        autoencoder: #{ widths: [4, 8, 8], latent_channels: 2, blocks: 1, epochs: 2, batch: 16, rate: 0.005 },
        weight: 280.0,
        estimator: "classifier",
        flow: #{ widths: [8, 8, 8], batch: 16, updates: 8 },
        critic: #{ widths: [8, 8, 8] },
        classifier: #{
            kl: #{ batch: 16, first_updates: 4, refresh_updates: 2 },
            solve: solve + #{ start: "lines", start_updates: 8, refresh_every: 2 },
            flow: #{ interpolant: "differences", standardise: false },
        },
        dual: #{ kl: #{ activation: "silu" }, solve: solve, flow: #{} },
        baseline: #{ solve: #{ particles: 32, steps: 2, epochs: 2 }, flow: #{} },
        rounded: true,
    }
}

// The settings given, or under `--set preset=NAME` the tiny ones or one of their `presets`.
// `name` is the run whose autoencoder and latents the baselines take.
fn preset(settings) {
    let presets = #{ "default": settings, tiny: tiny_settings() } + (settings.get("presets") ?? #{});
    presets[param("preset", "default", presets.keys())] + #{ name: settings.get("name") }
}

fn method() {
    param("method", "particles", ["particles", "ot_cfm", "rectified_flow", "stochastic_interpolant", "sb_cfm"])
}

// One of the folders that runs share, or nothing for the run's own.
fn shared_folder(settings, kind) {
    let usual = if method() != "particles" && settings.get("name") != () { `runs/${settings.name}` } else { "" };
    let folder = param("shared", usual);
    if folder != "" { `${folder}/${kind}` }
}

// The options of `images` that the settings decide.
fn format(settings) {
    #{ size: param("size", settings.size), most: param("most", settings.get("most")), cache: shared_folder(settings, "pixels") }
}

// Lets `--set PREFIXNAME=…` override each of the options named.
fn settable(options, prefix, names) {
    for name in names {
        options.set(name, param(prefix + name, options.get(name)));
    }
    options
}

// A network's options: convolutional where they have `widths`, and else a perceptron's.
fn network(options, prefix, latents) {
    let options = settable(options, prefix, ["widths", "rate"]);
    if options.widths == () { settable(options, prefix, ["hidden"]) } else { options + #{ image: latents.image, hidden: () } }
}

// An empty parameter stands for no file.
fn file(name) {
    let path = param(name, "");
    if path == "" { () } else { path }
}

fn autoencoder_for(sets, settings) {
    let saved = file("autoencoder");
    if saved != () {
        return load_autoencoder(saved, sets);
    }
    let names = ["widths", "latent_channels", "blocks", "epochs", "batch", "rate"];
    let cache = #{ cache: shared_folder(settings, "autoencoders") };
    train_autoencoder(sets, settable(settings.autoencoder, "autoencoder_", names) + cache)
}

// The options that `solve` and `baseline` share.
fn stage_options(settings, recipe, latents) {
    let flow = network(settable(settings.flow + recipe.flow, "flow_", ["updates", "batch"]), "flow_", latents);
    settable(recipe.solve, "", ["epochs", "steps"]) + #{ flow: flow, keep: 64, preview: settings.get("preview") }
}

// The game whose only cost beside the kinetic one is a heavy KL divergence from the target.
fn transport(from, to, settings) {
    let estimator = param("estimator", settings.estimator, ["classifier", "dual"]);
    let recipe = settings[estimator];
    let critic = network(settings.critic + recipe.kl, "kl_", from) + #{ estimator: estimator };
    if estimator == "classifier" {
        critic = settable(critic, "kl_", ["batch", "warm_up_updates", "first_updates", "refresh_updates"]);
    }
    let options = settable(stage_options(settings, recipe, from), "", ["particles", "batch", "start_updates"]);
    options.batch = min(options.batch, options.particles);
    if "passes" in recipe {
        // The classifier is refreshed after every ten passes, the epoch's last ten too.
        let batches = to_int(ceiling(1.0 * options.particles / options.batch));
        let refresh_passes = param("refresh_passes", recipe.get("refresh_passes") ?? 10);
        options += #{ updates: param("passes", recipe.passes) * batches, refresh_every: refresh_passes * batches };
        options = settable(options, "", ["rate"]);
        critic.last_updates = critic.refresh_updates;
    }
    let terminal = param("weight", settings.weight) * kl(to.distribution, critic);
    solve(game(#{ initial: from.distribution, terminal: terminal }), settable(options, "", ["updates"]))
}

fn run(source, target, settings) {
    let autoencoder = autoencoder_for([source, target], settings);
    let encoding = settable(settings.get("latents") ?? #{}, "", ["sampled", "hold_out"]);
    encoding.cache = file("cache") ?? shared_folder(settings, "latents");
    let from = autoencoder.encode(source, encoding);
    let to = autoencoder.encode(target, encoding);
    settings.preview = [from, to];

    let solution = if method() == "particles" {
        transport(from, to, settings)
    } else {
        let options = stage_options(settings, settings.baseline, from);
        baseline(method(), from.distribution, to.distribution, settable(options, "", ["particles", "seconds"]))
    };
    // These two are read after the solve, so a run can be resumed with others.
    solution.translate(from, to, #{ inception: file("inception"), split: param("split", "test"), rounded: settings.rounded });
}
