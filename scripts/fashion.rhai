// Fashion-MNIST, bags to sneakers: the pipeline of celeba.rhai at a size that one core trains in minutes.
//   --set data=DIR          the four IDX files; the default is where Debian's dataset-fashion-mnist puts them
//   --set autoencoder=FILE  the autoencoder.safetensors of an earlier run
//   --set method=ot_cfm     a baseline in place of the paper's method
//   --set preset=paper      CelebA's recipe, with its networks and its lengths scaled down
// `mfgflow check` lists the other parameters.
import "modules/translation" as translation;

let data = param("data", "/usr/share/datasets/fashion-mnist");

let small = #{
    size: 28,
    autoencoder: #{ widths: [8, 16, 32], latent_channels: 2, blocks: 0, epochs: 8, batch: 32, rate: 0.005 },
};

let paper = translation::paper_settings(8, 12, 128, 50, 150) + small;
paper.flow += #{ widths: [16, 32, 48, 48, 64] };
paper.critic.widths = [16, 32, 32, 64, 64];
paper.classifier.kl += #{ batch: 128, warm_up_updates: 400 };
paper.classifier.solve += #{ particles: 1920, steps: 7, rate: 0.003, start_updates: 2000 };
paper.classifier.refresh_passes = 5;
paper.classifier.flow.batch = 40;
paper.dual.solve += #{ particles: 2048, steps: 7, updates: 32 };
paper.dual.flow.updates = 160;
paper.dual.kl.rate = 0.001;
paper.rounded = true;

let settings = translation::preset(small + #{
    name: "fashion",
    presets: #{ paper: paper },
    // More than `transport_weight` for these latents, so the game is solved from the sneakers' side.
    weight: 100000.0,
    estimator: "dual",
    flow: #{ hidden: [256, 256, 256], batch: 256 },
    critic: #{},
    dual: #{
        kl: #{},
        solve: #{ particles: 8192, steps: 8, epochs: 12, batch: 256, updates: 64, response_steps: 12, turn_frame: "if_steep" },
        flow: #{ updates: 640 },
    },
    classifier: #{ kl: #{}, solve: #{ particles: 2048, steps: 8, epochs: 12, batch: 2048, updates: 50 }, flow: #{ updates: 160 } },
    baseline: #{ solve: #{ particles: 4096, steps: 8, epochs: 20 }, flow: #{ updates: 160 } },
    rounded: true,
});
let format = translation::format(settings) + #{ channels: 1 };

let bags = images(data, format + #{ label: param("source_label", 8) });
let sneakers = images(data, format + #{ label: param("target_label", 7) });
translation::run(bags, sneakers, settings);
