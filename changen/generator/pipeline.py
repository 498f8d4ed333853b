"""The diffusers pipeline that paints the later date."""

from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import torch
from diffusers import DiffusionPipeline, ImagePipelineOutput
from torch import Tensor

from changen.common.errors import ChangenError, require, require_choice
from changen.common.processes.threads import BUILDING
from changen.common.tiles import IGNORE
from changen.generator import patch_autoencoder  # noqa: F401 (diffusers needs it imported)
from changen.generator.catalog import (
    download_model,
    few_step_index,
    suits_few_steps,
)
from changen.generator.painting import Generators, Painting, require_readable
from changen.generator.rsdit import RSDiT

HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")


class ChangenPipeline(DiffusionPipeline, Painting):
    """Paints the image that follows `image` when its mask becomes `next_mask`.

    Args:
        transformer: The RS-DiT.
        vae: An `AutoencoderKL`, `AutoencoderTiny` or `PatchAutoencoder`.
        scheduler: DDIM for noise prediction, or flow-matching Euler for rectified flow.
        classes: The name of each mask value.
        segmenter: For a contour model, the settings of the segmenter it was trained with.
        condition_encoding: `one-hot`, or `ids` for one channel that holds the class id.
        defaults: What calls and `changen synth` use for settings that are left out.
        training_steps: How long the transformer has been trained.
        planned_steps: How long its run was to go on; 0 where that is not known.
        fast_vae: A cheap autoencoder of the same latent, which `fast` uses.
        student: For a few-step model, the `teacher_steps` and `condition_scale` that it imitates.
        recipe: The recipe of `changen synth` that `defaults` amend; `auto` goes by the source.
        codec_steps: For a learned codec, the `steps` that it has had, and those `planned`.
        fast_transformer: A few-step version of the transformer, which `fast` uses.
        fast_student: What `student` would be for that one, and its own `steps`.
    """

    model_cpu_offload_seq = "transformer->vae"
    fast_transformer: RSDiT | None
    _optional_components = ["fast_vae", "fast_transformer"]  # noqa: RUF012 (diffusers declares it so)

    def __init__(
        self,
        transformer: RSDiT,
        vae: Any,
        scheduler: Any,
        classes: list[str] | tuple[str, ...] = (),
        segmenter: dict[str, Any] | None = None,
        condition_encoding: str = "one-hot",
        defaults: dict[str, Any] | None = None,
        training_steps: int = 0,
        format_version: int = 1,
        planned_steps: int = 0,
        fast_vae: Any = None,
        student: dict[str, Any] | None = None,
        recipe: str = "paper",
        codec_steps: dict[str, int] | None = None,
        fast_transformer: RSDiT | None = None,
        fast_student: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        require_readable(format_version, condition_encoding)
        fast = {"fast_transformer": fast_transformer, "fast_vae": fast_vae}
        self.register_modules(transformer=transformer, vae=vae, scheduler=scheduler, **fast)
        self.register_to_config(
            classes=list(classes),
            segmenter=segmenter,
            condition_encoding=condition_encoding,
            defaults=defaults or {},
            training_steps=training_steps,
            format_version=max(format_version, _least_format(transformer)),
            planned_steps=planned_steps,
            student=student,
            recipe=recipe,
            codec_steps=codec_steps,
            fast_student=fast_student,
        )

    @classmethod
    def from_pretrained(cls, location: Any, **options: Any) -> "ChangenPipeline":
        """As in diffusers, but it never falls back on pickled weights."""
        if not Path(location).expanduser().exists():
            # diffusers' own download would take our two classes for code in the repository.
            hub = {name: options.pop(name) for name in HUB_OPTIONS if name in options}
            location = download_model(str(location), **hub)
        # Windows cannot replace a file that is mapped, as training does with its model's.
        options = {"disable_mmap": True} | options | {"use_safetensors": True}
        with BUILDING:
            return super().from_pretrained(location, **options)

    def replace(self, **changes: Any) -> "ChangenPipeline":
        """A pipeline that shares this one's parts, but for the given arguments."""
        arguments = {key: value for key, value in self.config.items() if not key.startswith("_")}
        return ChangenPipeline(**arguments | self.components | changes)

    def few_step(self) -> "ChangenPipeline":
        """Internal. The pipeline that paints with `fast_transformer`."""
        network, unset = self.fast_transformer, {"fast_transformer": None, "fast_student": None}
        return self.replace(transformer=network, **few_step_index(self.config) | unset)

    def __call__(
        self,
        image: Any,
        mask: Any,
        next_mask: Any,
        *,
        change: Any = None,
        steps: int | None = None,
        guidance_ratio: float | None = None,
        condition_scale: float | None = None,
        generator: Generators = None,
        output_type: str = "pil",
        fast: bool = False,
    ) -> ImagePipelineOutput:
        """Each input is a PIL image, an array or a tensor, or a batch of them.

        Args:
            image: 8-bit RGB, (height, width, 3), of any size. `None` paints from nothing.
            mask: Its class ids, (height, width); `None` if `image` is. 255 is ignore, but for a
                model of two classes, a sample's masks of 0 and 255 alone are read as 0 and 1.
            next_mask: The class ids of the date to paint.
            change: Where to repaint; by default, where the masks differ.
            steps: Denoising steps.
            guidance_ratio: The share of the steps in which unchanged ground follows `image`.
            condition_scale: Above 1, classifier-free guidance toward `next_mask`.
            generator: The source of noise; one for each image makes it independent of the batch.
            output_type: `pil`, `uint8` (an array), or diffusers' 0..1 floats, `np` and `pt`.
            fast: Take few steps, with the solver that suits them, and any `fast_vae` and
                `fast_transformer`. That serves only its own `steps` and `condition_scale`.
        """
        require_choice("output type", output_type, ("pil", "uint8", "np", "pt"))
        after = _as_batch(next_mask, 2, "next_mask", None)
        images = changed = None
        if image is None:
            [after] = self._class_ids(next_mask=after)
        else:
            images = _as_batch(image, 3, "image", (*after.shape, 3))
            require(images.dtype == torch.uint8, f"image must be 8-bit, not {images.dtype}.")
            earlier = _as_batch(mask, 2, "mask", after.shape)
            earlier, after = self._class_ids(mask=earlier, next_mask=after)
            changed = earlier != after
            if change is not None:
                changed = _as_batch(change, 2, "change", after.shape) != 0
        given: dict[str, Any] = {"steps": steps, "condition_scale": condition_scale}
        model = self.few_step() if fast and suits_few_steps(self.config, given) else self
        painted = model.paint_batch(
            images, changed, after, generator, fast, guidance_ratio=guidance_ratio, **given
        )
        return ImagePipelineOutput(images=_as_output(painted, output_type))

    @property
    def _painting_device(self) -> torch.device:
        return self._execution_device  # which knows of offloading

    def _class_ids(self, **masks: Tensor) -> list[Tensor]:
        batches = [batch.long() for batch in masks.values()]
        for name, batch in zip(masks, batches, strict=True):
            unknown = batch[((batch < 0) | (batch >= len(self.classes))) & (batch != IGNORE)]
            if len(unknown):
                known = ", ".join(f"{value} {label}" for value, label in enumerate(self.classes))
                raise ChangenError(f"{name} holds {int(unknown[0])}; the model knows {known}.")
        if len(self.classes) != 2:
            return batches
        # Sample by sample, so that what a mask means does not depend on the rest of its batch.
        has_ids = torch.stack([(batch == 1).flatten(1).any(1) for batch in batches]).any(0)
        return [torch.where(has_ids[:, None, None], one, one.clamp(max=1)) for one in batches]


def _least_format(network: RSDiT) -> int:
    """An earlier release would load such a network without those parts, and paint noise."""
    if network.config["reads_look"]:
        return 3
    return 2 if network.config["fills_holes"] or network.config["detail_width"] else 1


def _as_batch(value: Any, rank: int, name: str, shape: tuple[int, ...] | None) -> Tensor:
    require(value is not None, f"{name} is missing.")
    if isinstance(value, list | tuple):
        value = np.stack([_as_batch(item, rank, name, None)[0].numpy() for item in value])
    elif isinstance(value, PIL.Image.Image) and rank == 3:
        value = value.convert("RGB")
    elif isinstance(value, np.ma.MaskedArray) and name.endswith("mask"):
        value = np.where(np.ma.getmaskarray(value), np.int64(IGNORE), value.data)
    tensor = value.cpu() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    batch = tensor[None] if tensor.ndim == rank else tensor
    require(batch.ndim == rank + 1, f"{name} needs {rank} axes, not shape {tuple(tensor.shape)}.")
    if shape is not None and batch.shape != shape:
        raise ChangenError(
            f"{name} has shape {tuple(batch.shape)}; to match next_mask it needs {tuple(shape)}."
        )
    return batch


def _as_output(images: Tensor, output_type: str) -> Any:
    if output_type == "pil":
        return [PIL.Image.fromarray(image) for image in images.numpy()]
    if output_type == "pt":
        return images.permute(0, 3, 1, 2) / 255
    return images.numpy() if output_type == "uint8" else (images / 255).numpy()
