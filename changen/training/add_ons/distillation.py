"""`changen distill`: from a model to a version of it that paints in a few steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.errors import require
from changen.common.randomness import stream
from changen.common.regions import random_patches
from changen.common.tiles import BUILDING_CLASSES, Image, Mask, Region
from changen.detectors.encoders.encoder import Encoder
from changen.events.roles import is_land_cover
from changen.events.simulator import EventSimulator
from changen.generator.catalog import ModelEntry
from changen.generator.codecs.codec import Codec, FrozenCodec, to_pixels
from changen.generator.folder import save_model
from changen.generator.network.look import Look
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import RSDiT, grown
from changen.generator.sampling.objectives import objective_of
from changen.generator.sampling.sampler import FewStepSampler, Guidance, trajectory
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.open_source import LAYOUTS
from changen.training.add_ons.feature_losses import FeatureLosses
from changen.training.add_ons.settings import DistillSettings
from changen.training.add_ons.teacher import begin_add_on, find_teacher, fitting_crops
from changen.training.loop import PREVIEW_COUNT, Loop, Task, save_preview
from changen.training.processes import start_accelerator

PATCHED_SHARE, USUAL_RATIO_SHARE = 0.25, 0.5
SKETCHED_SHARE, HELD = 0.6, (0.55, 0.85)
NEW_PARTS_PACE = 8.0  # their weights start from nothing, and all others from the teacher's


class Layouts(Dataset[tuple[Image, Mask]]):
    """Drawn masks, with blank images that the teacher paints over."""

    def __init__(self, size: int, seed: int) -> None:
        self.masks = DrawnMasks(size, seed)

    def __getitem__(self, index: int) -> tuple[Image, Mask]:
        mask = self.masks.tile(index).mask
        return np.zeros((*mask.shape, 3), np.uint8), mask


class Events(Dataset[tuple[Image, Mask, Mask, Region, np.float32, np.float32]]):
    """An image, both dates' masks, what is to be painted anew, and two guidance ratios.

    The second is that of the change. Above 0, it starts from its own pixels, as a parcel does.
    """

    def __init__(self, crops: Dataset[Any], model: ModelEntry, seed: int) -> None:
        self.crops, self.seed, self.defaults = crops, seed, model.defaults
        self.simulate = None if model.segmenter else EventSimulator(model.classes)
        self.grouping = getattr(crops, "grouping", None)
        self.has_parcels = bool(model.segmenter) or is_land_cover(model.classes)

    def __getitem__(self, index: int) -> tuple[Image, Mask, Mask, Region, np.float32, np.float32]:
        (image, mask), generator = self.crops[index], stream(self.seed, "distilled", index)
        if self.has_parcels and generator.random() < SKETCHED_SHARE:
            change, held = random_patches(mask.shape, generator, -1), generator.uniform(*HELD)
            return image, mask, mask, change, np.float32(1), np.float32(held)
        after = self.simulate(mask, generator).mask if self.simulate else mask
        change = after != mask
        if not change.any() or generator.random() < PATCHED_SHARE:
            change |= random_patches(mask.shape, generator, least=0.5)
        ratio = generator.uniform(0, 1.2)  # so that a ratio of 1 has its share
        if generator.random() < USUAL_RATIO_SHARE:
            spread = self.defaults.get("guidance_spread", 0)
            ratio = self.defaults["guidance_ratio"] + generator.uniform(-spread, spread)
        return image, mask, after, change, np.float32(np.clip(ratio, 0, 1)), np.float32(0)


def prepare_training(settings: DistillSettings) -> Loop:
    accelerator, teacher = start_accelerator(settings, settings.out), find_teacher(settings)
    require(
        not teacher.distillation, f"{settings.model} is a few-step model already. Name its teacher."
    )
    require(
        settings.student_steps <= teacher.defaults["steps"],
        f"{settings.model} takes {teacher.defaults['steps']} steps. Lower --student-steps.",
    )
    crops, record = None, {"source_fingerprint": LAYOUTS}
    tiles: Dataset[Any] = Layouts(settings.size, settings.seed)
    if settings.source.lower() == LAYOUTS:
        require(not settings.adversarial_weight, "--adversarial-weight needs a --source of images.")
        require(
            len(teacher.classes) == len(BUILDING_CLASSES) and not teacher.segmenter,
            f"Drawn layouts hold one kind of object, which {settings.model} does not paint. Add "
            "--source, with imagery like that which it was trained on.",
        )
    else:
        crops = fitting_crops(settings, accelerator)
        settings, tiles, record = crops.settings, crops.examples, crops.record
    examples = Events(tiles, teacher, settings.seed)
    examples[0]  # a source that cannot be read leaves no folder behind
    if settings.adversarial_weight:  # nor does a mistyped backbone
        Encoder(settings.backbone, settings.backbone_weights)
    pipeline = begin_add_on(settings, record, accelerator)
    torch.manual_seed(settings.seed)
    task = DistillTask(pipeline, examples, settings, drawn=crops is None)
    if crops:
        crops.examples.close()
    return Loop(task, settings, accelerator, settings.out)


def as_few_step(
    teacher: ChangenPipeline, network: nn.Module, steps: int, scale: float
) -> ChangenPipeline:
    return teacher.replace(
        transformer=network,
        fast_transformer=None,
        fast_student=None,
        student={"teacher_steps": teacher.defaults["steps"], "condition_scale": scale},
        defaults=teacher.config["defaults"] | {"steps": steps, "condition_scale": scale},
    )


class AllSteps(nn.Module):
    """Takes every step in one call, as DistributedDataParallel wants, and embeds the masks once."""

    def __init__(
        self, network: RSDiT, sampler: FewStepSampler, codec: Codec, settings: DistillSettings
    ) -> None:
        super().__init__()
        self.network, self.sampler, self.codec = network, sampler, codec
        self.weight, self.losses = settings.adversarial_weight, None
        if self.weight:
            self.losses = FeatureLosses(settings.backbone, settings.backbone_weights)

    def forward(
        self,
        path: list[Tensor],
        noise: Tensor,
        guidance: Guidance,
        condition: Tensor,
        look: Look | None = None,
    ) -> Tensor:
        sampler, embedding = self.sampler, self.network.embed_condition(condition, noise.shape[-2:])
        cues = self.network.cues(look, condition, noise.shape[-2:])

        def denoise(latent: Tensor, timestep: Tensor) -> Tensor:
            return self.network.denoise(latent, timestep, embedding, cues=cues)

        errors = []
        for first, end in sampler.spans:
            landed = sampler.step(denoise, path[first], noise, guidance, first, end)
            length = sampler.scales[end] * (sampler.sigmas[first] - sampler.sigmas[end])
            errors.append((landed - path[end]) / length)
        loss = torch.stack(errors).square().mean()
        if self.losses is None:
            return loss
        # Both sides pass through the decoder, so that the critic cannot tell them by its marks.
        painted, real = self.codec.decode(landed), self.codec.decode(guidance.before)
        free = (guidance.steps < len(path) - 1).float()
        return loss + self.weight * self.losses.adversarial(painted, real, free)


class DistillTask(Task):
    def __init__(
        self,
        teacher: ChangenPipeline,
        examples: Dataset[Any],
        settings: DistillSettings,
        drawn: bool,
    ) -> None:
        self.teacher, self.examples, self.settings, self.drawn = teacher, examples, settings, drawn
        given = settings.condition_scale
        self.scale: float = teacher.defaults["condition_scale"] if given is None else given
        self.codec, self.objective = FrozenCodec(teacher.vae), objective_of(teacher.scheduler)
        schedule = self.objective.schedule(teacher.defaults["steps"])
        self._guided_from = torch.tensor(schedule.guided_from).to(teacher.device)
        self.network = grown(teacher.transformer, takes_guide=True)
        self.network.reuses_mask_work = teacher.transformer.reuses_mask_work
        sampler = FewStepSampler(
            schedule, settings.student_steps, teacher.device, self.network.fills_holes
        )
        teacher.vae.requires_grad_(False)
        model = AllSteps(self.network, sampler, self.codec, settings)
        self.model: nn.Module = model
        self._losses = model.losses
        self._shown = default_collate([examples[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        return [one for one in self.network.blocks.parameters() if one.ndim == 2]

    def rate_factors(self) -> dict[nn.Parameter, float]:
        new: list[Any] = [] if self.network.fills_holes else [self.network.guide_embedder]
        new += [self._losses.critics] if self._losses else []
        return {weights: NEW_PARTS_PACE for part in new for weights in part.parameters()}

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, earlier, later, change, *ratios = batch
        teacher, side = self.teacher, self.settings.size // self.codec.stride
        shape = 2, len(images), self.codec.channels, side, side
        noise, other = torch.randn(shape, generator=generator, device=images.device)
        condition = teacher.encode_condition(later)
        with torch.no_grad():
            if self.drawn:
                first = teacher.encode_condition(earlier)
                before = self._path(first, other, None, teacher.look_of(other, first))[-1]
            else:
                before = self.codec.encode(to_pixels(images))
            steps, held = (
                (self._guided_from <= one[:, None] + 1e-6).sum(1)[:, None, None, None]
                for one in ratios
            )
            changed = teacher.changed_cells(change[:, None].float())
            guidance = Guidance(before, held.where(changed, steps))
            look = teacher.look_of(noise, condition, before, changed)
            path = self._path(condition, noise, guidance, look)
        return model(path, noise, guidance, condition, look)

    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: the earlier date, then the teacher's later date and the student's."""
        images, earlier, later, change, ratios, _ = self._shown
        if self.drawn:
            images = self.teacher.paint_batch(None, None, earlier, torch.Generator().manual_seed(1))
        sampling = {"guidance_ratio": ratios.tolist(), "condition_scale": self.scale}
        rows = [
            one.paint_batch(images, change, later, torch.Generator().manual_seed(0), **sampling)
            for one in (self.teacher, self._student(average, step))
        ]
        return save_preview([row.numpy() for row in (images, *rows)], self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        model = self._student(average, step)
        if self.settings.for_fast:
            fast = model.config["student"] | {"steps": self.settings.student_steps}
            steps = {key: model.config[key] for key in ("training_steps", "planned_steps")}
            model = self.teacher.replace(
                fast_transformer=model.transformer, fast_student=fast, **steps
            )
        save_model(model, self.settings.out)

    def _student(self, average: Any, step: int) -> ChangenPipeline:
        student = as_few_step(
            self.teacher, average.network, self.settings.student_steps, self.scale
        )
        earlier = self.teacher.config["training_steps"]  # it starts from its teacher's weights
        steps = {"training_steps": earlier + step, "planned_steps": earlier + self.settings.steps}
        return student.replace(**steps)

    def _path(
        self, condition: Tensor, noise: Tensor, guidance: Guidance | None, look: Look | None
    ) -> list[Tensor]:
        shares, size = self.teacher.transformer.reuses_on(noise.device), noise.shape[-2:]
        denoise, with_cfg = self.teacher.denoisers(condition, size, self.scale, shares, look)
        schedule = self.objective.schedule(self.teacher.defaults["steps"])
        fills = self.teacher.transformer.fills_holes
        return list(trajectory(denoise, self.objective, schedule, noise, guidance, with_cfg, fills))
