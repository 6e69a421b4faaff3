// Handbags to shoes, at the settings of Yu, Lee, Xie and Cheng (2025). It wants a GPU.
//   --set data=DIR          the folder of iGAN's handbag_64.hdf5 and shoes_64.hdf5
//   --set autoencoder=FILE  an AutoencoderKL checkpoint; without one, an autoencoder is trained
//   --set inception=FILE    pytorch-fid's weights; without them, there is no FID
//   --set method=ot_cfm     a baseline in place of the paper's method
// For images of your own, set `source` and `target` to two folders. `mfgflow check` lists the other parameters.
import "modules/translation" as translation;

let data = param("data", "data/shoes");
let source = param("source", `${data}/handbag_64.hdf5`);
let target = param("target", `${data}/shoes_64.hdf5`);

// 100 epochs of the autoencoder; then 20 of 1000 passes in batches of 512, and 1000 updates of the field.
let paper = translation::paper_settings(100, 20, 512, 1000, 1000);
paper.classifier.solve.particles = 10000;
let settings = translation::preset(paper + #{ name: "shoes" });
let format = translation::format(settings);

translation::run(images(source, format), images(target, format), settings);
