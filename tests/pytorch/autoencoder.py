"""Writes random checkpoints and what diffusers makes of them, for src/vision/autoencoder/tests.rs."""

import re
from pathlib import Path

import numpy as np
import torch
from diffusers import AutoencoderKL
from diffusers.loaders.single_file_utils import convert_ldm_vae_checkpoint
from safetensors.torch import save_file
from torch import Tensor

DIVERGENCE_WEIGHT = 0.3


def random_model(widths: list[int], attends: bool, **settings: object) -> AutoencoderKL:
    inner = "Attn" if attends else ""
    model: AutoencoderKL = AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * (len(widths) - 1) + [f"{inner}DownEncoderBlock2D"],
        up_block_types=[f"{inner}UpDecoderBlock2D"] + ["UpDecoderBlock2D"] * (len(widths) - 1),
        block_out_channels=widths,
        **{"latent_channels": 2} | settings,
    )
    for weights in model.parameters():
        weights.data += 0.03 * torch.randn_like(weights)
    return model


def write_results(name: str, model: AutoencoderKL) -> None:
    model.zero_grad()
    images = 2 * torch.rand(3, model.config.in_channels, 8, 12) - 1
    gaussian = model.encode(images).latent_dist
    arrays = {"images": images, "latents": gaussian.mean, "decoded": model.decode(gaussian.mean).sample}
    results = {key: value.detach().permute(0, 2, 3, 1).flatten().clone() for key, value in arrays.items()}

    noise = torch.from_numpy(np.fromfile("noise", np.float32)[: gaussian.mean.numel()])
    noise = noise.reshape(gaussian.mean.permute(0, 2, 3, 1).shape).permute(0, 3, 1, 2)
    error = (model.decode(gaussian.mean + gaussian.std * noise).sample - images).square().mean()
    (error + DIVERGENCE_WEIGHT * gaussian.kl().sum() / images.numel()).backward()
    results["losses"] = torch.stack([error, gaussian.kl().mean()]).detach()
    save_file(results, f"{name}.results")
    gradients = {key: weights.grad.contiguous() for key, weights in model.named_parameters()}
    save_file(gradients, f"{name}/gradient.safetensors")


def as_latent_diffusion(state: dict[str, Tensor], levels: int) -> dict[str, Tensor]:
    rules = [
        (r"mid_block\.resnets\.0", "mid.block_1"),
        (r"mid_block\.resnets\.1", "mid.block_2"),
        (r"mid_block\.attentions\.0", "mid.attn_1"),
        *((rf"up_blocks\.{level}", f"up.{levels - 1 - level}") for level in range(levels)),
        (r"_blocks|rs\.0(?=\.conv)|to_(?=[qkv])|group_|conv_(?=norm)", ""),
        ("resnets", "block"),
        ("conv_shortcut", "nin_shortcut"),
        (r"to_out\.0", "proj_out"),
    ]
    renamed = {}
    for name, weights in state.items():
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        renamed[name] = weights[:, :, None, None] if weights.dim() == 2 else weights
    return renamed


torch.manual_seed(0)
torch.set_num_threads(1)
usual = random_model([32, 64, 32], False, layers_per_block=2)
bare = {"use_quant_conv": False, "use_post_quant_conv": False, "mid_block_add_attention": False}
unusual = random_model([8, 12], True, in_channels=1, out_channels=1, norm_num_groups=2, **bare)
for folder, each in {"usual": usual, "unusual": unusual}.items():
    each.save_pretrained(folder)
    write_results(folder, each)

state = usual.state_dict()
original = as_latent_diffusion(state, 3)
# diffusers' own importer vouches for the names.
imported = convert_ldm_vae_checkpoint(original, usual.config)
assert all(torch.equal(imported[name], weights) for name, weights in state.items())
torch.save({"state_dict": {**original, "loss.logvar": torch.zeros(())}, "epoch": 1}, "latent_diffusion.ckpt")
save_file({f"first_stage_model.{name}": weights for name, weights in original.items()}, "whole.safetensors")

usual.save_pretrained("pipeline/vae", max_shard_size="300KB")
usual.save_pretrained("sharded_bin", max_shard_size="300KB", safe_serialization=False, variant="fp32")
Path("pipeline/model_index.json").write_text("{}")
unusual.half().save_pretrained("half", variant="fp16", max_shard_size="20KB")
write_results("half", unusual.float())

# Latent diffusion's `z_channels` is 3 here, and its `embed_dim` 2.
narrowed = random_model([32], False, latent_channels=3)
narrowed.quant_conv, narrowed.post_quant_conv = torch.nn.Conv2d(6, 4, 1), torch.nn.Conv2d(2, 3, 1)
narrowed.save_pretrained("narrowed")
write_results("narrowed", narrowed)

early = state
for new, old in {"to_q": "query", "to_k": "key", "to_v": "value", "to_out.0": "proj_attn"}.items():
    early = {name.replace(new, old): weights for name, weights in early.items()}
torch.save(early, "early.bin")

torch.save({**original, "decoder.up.1.block.2.conv2.weight": torch.zeros(64, 63, 3, 3)}, "misshapen.ckpt")
torch.save({**original, "quantize.embedding.weight": torch.zeros(9, 2)}, "quantised.ckpt")
del original["decoder.mid.attn_1.k.bias"]
torch.save(original, "incomplete.ckpt")
