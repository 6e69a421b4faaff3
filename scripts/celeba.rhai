// CelebA, men to women, at the settings of Yu, Lee, Xie and Cheng (2025). It wants a GPU.
//   --set data=DIR          CelebA, in its authors' layout, torchvision's or Kaggle's; zipped or not
//   --set autoencoder=FILE  an AutoencoderKL checkpoint; without one, an autoencoder is trained
//   --set inception=FILE    pytorch-fid's weights; without them, there is no FID
//   --set method=ot_cfm     a baseline in place of the paper's method
// `mfgflow check` lists the other parameters.
import "modules/translation" as translation;

let data = param("data", "data/celeba");
let attribute = param("attribute", "Male");

// 50 epochs of the autoencoder; then 50 of 300 passes in batches of 1024, and 300 updates of the field.
let paper = translation::paper_settings(50, 50, 1024, 300, 300);
// The transport learns from the train and the validation images together.
paper.latents.hold_out = "test";
let settings = translation::preset(paper + #{ name: "celeba" });
let faces = translation::format(settings) + #{ attribute: attribute };

translation::run(images(data, faces), images(data, faces + #{ present: false }), settings);
