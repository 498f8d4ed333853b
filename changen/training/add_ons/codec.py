"""`changen train-codec`: from a model and a source to that model with a small codec."""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from diffusers import AutoencoderTiny
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.errors import require
from changen.common.tiles import Image
from changen.detectors.encoders.encoder import Encoder
from changen.generator.codecs.codec import Codec, FrozenCodec, to_images, to_pixels
from changen.generator.folder import save_model
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.sampling.objectives import objective_of
from changen.training.add_ons.feature_losses import FeatureLosses
from changen.training.add_ons.settings import CodecSettings
from changen.training.add_ons.teacher import begin_add_on, find_teacher, fitting_crops
from changen.training.loop import PREVIEW_COUNT, Loop, Task, save_preview
from changen.training.processes import start_accelerator

PIXEL_WEIGHT = 2.0
REFINER_BLOCKS, TINY_BLOCKS = 3, 3
# A latent is repainted from one of the last few steps of this many.
REPAINTING_STEPS, REPAINTED_FROM = 10, 3


def prepare_training(settings: CodecSettings) -> Loop:
    accelerator = start_accelerator(settings, settings.out)
    require(
        not (settings.repainted and find_teacher(settings).distillation),
        f"{settings.model} is a few-step model, which cannot repaint. Train the codec before "
        "'changen distill', or add --repainted 0.",
    )
    crops = fitting_crops(settings, accelerator)
    # Neither an unreadable source nor a mistyped backbone leaves a folder behind.
    crops.examples[0], Encoder(settings.backbone, settings.backbone_weights)
    teacher = begin_add_on(crops.settings, crops.record, accelerator)
    torch.manual_seed(settings.seed)
    task = CodecTask(teacher, crops.examples, crops.settings)
    crops.examples.close()
    return Loop(task, crops.settings, accelerator, settings.out)


def new_codec(own: Any, width: int) -> nn.Module:
    """A linear codec gains a learned decoder. A VAE gets a cheap twin of TAESD's shape."""
    codec = Codec(own)
    if isinstance(own, PatchAutoencoder):
        refined = PatchAutoencoder(codec.channels, codec.stride, width, REFINER_BLOCKS).to(
            own.device
        )
        same = own.config["width"] == width
        kept = {key: one for key, one in own.state_dict().items() if same or "refiner" not in key}
        refined.load_state_dict(kept, strict=False)
        refined.encoder.requires_grad_(False)
        return refined
    levels = codec.stride.bit_length()
    blocks = (1,) + (TINY_BLOCKS,) * (levels - 1)
    return AutoencoderTiny(
        encoder_block_out_channels=(width,) * levels,
        decoder_block_out_channels=(width,) * levels,
        num_encoder_blocks=blocks,
        num_decoder_blocks=blocks[::-1],
        latent_channels=codec.channels,
    )


class CodecWithLosses(nn.Module):
    def __init__(self, autoencoder: nn.Module, losses: FeatureLosses) -> None:
        super().__init__()
        self.autoencoder, self.judge = autoencoder, losses  # checkpoints hold these names

    def forward(self, pixels: Tensor, latent: Tensor, shown: Tensor, critic: float) -> Tensor:
        """The encoder is to give `latent`, and the decoder to turn `shown` into `pixels`."""
        codec = Codec(self.autoencoder)
        decoded = codec.decode(shown)
        loss = PIXEL_WEIGHT * F.l1_loss(decoded, pixels) + self.judge(decoded, pixels, critic)
        return loss + F.mse_loss(codec.encode(pixels), latent)


class CodecTask(Task):
    def __init__(
        self, pipeline: ChangenPipeline, examples: Dataset[Any], settings: CodecSettings
    ) -> None:
        self.pipeline, self.examples, self.settings = pipeline, examples, settings
        self.own = FrozenCodec(copy.deepcopy(pipeline.vae))
        self.part = "vae" if isinstance(pipeline.vae, PatchAutoencoder) else "fast_vae"
        losses = FeatureLosses(settings.backbone, settings.backbone_weights)
        losses.critics.requires_grad_(bool(settings.critic_weight))
        parts = CodecWithLosses(new_codec(pipeline.vae, settings.width), losses)
        self.model: nn.Module = parts.to(memory_format=torch.channels_last)
        self.objective = objective_of(pipeline.scheduler)
        schedule = self.objective.schedule(REPAINTING_STEPS)
        levels = torch.column_stack([schedule.times, torch.tensor(schedule.levels)])
        self._levels = levels[-REPAINTED_FROM:].float().to(pipeline.device)
        self._shown = default_collate([examples[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        trained = (one for one in self.model.parameters() if one.requires_grad and one.ndim > 1)
        return [one for one in trained if one.shape[0] == one.shape[1]]

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, masks = batch
        pixels = to_pixels(images)
        with torch.no_grad():
            latent = shown = self.own.encode(pixels)
            if count := round(self.settings.repainted * len(latent)):
                repainted = self._repainted(latent[:count], masks[:count], generator)
                shown = torch.cat([repainted, latent[count:]])
        return model(pixels, latent, shown, self.settings.critic_weight)

    @torch.no_grad()
    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: real crops, then the same through the model's own codec and through the new."""
        images = self._shown[0]
        pixels = to_pixels(images.to(self.pipeline.device))
        codecs = self.own, Codec(average.autoencoder)
        rows = [to_images(one.decode(one.encode(pixels))).cpu().numpy() for one in codecs]
        return save_preview([images.numpy(), *rows], self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        autoencoder = copy.deepcopy(average.autoencoder).to(memory_format=torch.contiguous_format)
        steps = {"steps": step, "planned": self.settings.steps}
        changes = {self.part: autoencoder, "codec_steps": steps}
        save_model(self.pipeline.replace(**changes), self.settings.out)

    def _repainted(self, latent: Tensor, masks: Tensor, generator: torch.Generator) -> Tensor:
        draw: dict[str, Any] = {"generator": generator, "device": latent.device}
        rows = self._levels[torch.randint(REPAINTED_FROM, (len(latent),), **draw)]
        signal, noise_level = rows[:, 1:, None, None, None].unbind(1)
        noisy = signal * latent + noise_level * torch.randn(latent.shape, **draw)
        output = self.pipeline.transformer(noisy, rows[:, 0], self.pipeline.encode_condition(masks))
        return self.objective.denoised(noisy, output[:, : latent.shape[1]], signal, noise_level)
