"""Painting by an inpainting pipeline of diffusers, which is told each hole's class in words."""

import inspect
from typing import Any

import cv2
import diffusers
import numpy as np
import PIL.Image
import torch

from changen.common.devices import DTYPES, pick_device, pick_precision
from changen.common.errors import ChangenError, first_line, require
from changen.common.palette import colour_mask
from changen.common.processes.threads import BUILDING
from changen.common.regions import MIN_OBJECT_PIXELS
from changen.common.tiles import IGNORE, Image, Region
from changen.events.drawing import grown, softened
from changen.generator.loading import DAMAGE, quietly
from changen.synthesis.painters.painter import Canvas, Painter
from changen.synthesis.plan import Plan
from changen.synthesis.pretrained_model import PretrainedModel

# For classes whose names would mislead a text encoder.
WORDS = {
    "agriculture": "farm fields",
    "background": "open ground without buildings",
    "bareland": "bare soil",
    "building": "the roofs of buildings",
    "developed": "paved ground",
    "land": "bare ground",
    "rangeland": "grass and shrubs",
    "road": "a road",
    "tree": "trees",
}
UNNAMED = "open ground"
MARGIN, FEATHER, MULTIPLE = 2, 1.0, 16  # in pixels
HOLE_ARGUMENTS = {"prompt", "image", "mask_image", "strength"}


class PipelinePainter(Painter):
    def __init__(self, plan: Plan) -> None:
        assert plan.pretrained is not None
        settings, self._settled = plan.settings, plan.settled
        device = pick_device(settings.own_device)
        precision = pick_precision(settings.precision, device)
        self._pipeline = _load(plan.pretrained, DTYPES.get(precision, torch.float32)).to(device)
        self._pipeline.set_progress_bar_config(disable=True)
        self._colours, self._has_contours = settings.colours_of(plan.classes), bool(plan.segments)
        self.takes_all_cores, self.hardware = device.type == "cpu", f"{device}, {precision}"

    def noise(self, seed: int) -> torch.Generator:
        return torch.Generator().manual_seed(seed)

    def __call__(self, canvas: Canvas, generator: Any) -> Image:
        """One pass for each class in the hole, the largest first, so that houses come last."""
        image, parts = canvas.image, []
        for kind in np.unique(canvas.kinds[canvas.hole & (canvas.mask != IGNORE)]).tolist():
            own = canvas.hole & (canvas.kinds == kind) & (canvas.mask != IGNORE)
            parts += [(kind, own & ~canvas.sketched, 1.0)]
            parts += [(kind, own & canvas.sketched, self._settled["donor_noise"])]
        parts.sort(key=lambda part: -np.count_nonzero(part[1]))
        for number, (kind, region, strength) in enumerate(parts):
            if number and np.count_nonzero(region) < MIN_OBJECT_PIXELS:
                break
            name = canvas.names[kind] if kind < len(canvas.names) else UNNAMED
            words = WORDS.get(name, name.replace("_", " "))
            painted = self._pass(canvas, image, grown(region, MARGIN), words, strength, generator)
            # The pipeline's codec and scaling alter every pixel, and each pass would add to that.
            cover = np.maximum(softened(grown(region, 1), FEATHER), region)
            image = cv2.blendLinear(painted, image, cover, 1 - cover)
        return image

    def _pass(
        self,
        canvas: Canvas,
        image: Image,
        hole: Region,
        words: str,
        strength: float,
        generator: Any,
    ) -> Image:
        pipeline, steps = self._pipeline, self._settled["steps"]
        side = -(-max(len(image), _native_side(pipeline)) // MULTIPLE) * MULTIPLE

        def picture(pixels: Image, smoothing: int = cv2.INTER_NEAREST_EXACT) -> PIL.Image.Image:
            return PIL.Image.fromarray(cv2.resize(pixels, (side, side), interpolation=smoothing))

        control = {}
        if getattr(pipeline, "controlnet", None) is not None:
            control["control_image"] = picture(self._control(canvas))
        made = pipeline(
            prompt=self._settled["prompt"].replace("{class}", words),
            image=picture(image, cv2.INTER_CUBIC),
            mask_image=picture(hole.view(np.uint8) * np.uint8(255)),
            height=side,
            width=side,
            strength=min(1.0, max(strength, 1.001 / steps)),  # one step at least
            num_inference_steps=steps,
            guidance_scale=self._settled["condition_scale"],
            generator=generator,
            output_type="np",
            **control,
        )
        pixels = made.images[0]
        require(
            bool(np.isfinite(pixels).all()),
            "The pipeline yields NaN. Its weights are damaged, or it overflows in this precision.",
        )
        if any(getattr(made, "nsfw_content_detected", None) or ()):
            raise ChangenError(
                "The pipeline's safety checker blacked out a picture, which would be a wrong "
                "sample. Choose another --prompt or --seed, or another pipeline."
            )
        small = cv2.resize(pixels, image.shape[1::-1], interpolation=cv2.INTER_AREA)
        return np.rint(small.clip(0, 1) * 255).astype(np.uint8)

    def _control(self, canvas: Canvas) -> Image:
        if self._has_contours:  # white lines on black, as edge and scribble networks take them
            return np.dstack([(canvas.mask == 1).view(np.uint8) * np.uint8(255)] * 3)
        control = colour_mask(canvas.mask, canvas.names)
        for value, colour in (self._colours | {IGNORE: (0, 0, 0)}).items():
            control[canvas.mask == value] = colour
        return control


def _native_side(pipeline: Any) -> int:
    """Such a model paints badly below the size that it has learned."""
    network = getattr(pipeline, "unet", None)
    cells = getattr(pipeline, "default_sample_size", None) or (
        network and network.config.sample_size
    )
    return int(np.max(cells or 0)) * pipeline.vae_scale_factor


def _load(model: PretrainedModel, dtype: torch.dtype) -> Any:
    options: dict[str, Any] = {"dtype": dtype, "use_safetensors": True}
    try:
        with BUILDING, quietly():
            if model.controlnet:
                options["controlnet"] = diffusers.AutoModel.from_pretrained(
                    str(model.controlnet), **options
                )
            pipeline = diffusers.AutoPipelineForInpainting.from_pretrained(
                str(model.folder), **options
            )
    except (*DAMAGE, ImportError) as error:
        raise ChangenError(
            f"{model.name} cannot be loaded as an inpainting pipeline: {first_line(error)}"
        ) from error
    lacking = HOLE_ARGUMENTS - inspect.signature(pipeline.__call__).parameters.keys()
    require(
        not lacking,
        f"{model.name} is a {type(pipeline).__name__}, which takes no {min(lacking, default='')}.",
    )
    return pipeline
