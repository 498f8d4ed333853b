"""RS-DiT as a task for the training loop."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset

from changen.common.tiles import IGNORE, Image
from changen.generator.codecs.codec import FrozenCodec, to_pixels
from changen.generator.folder import save_model
from changen.generator.network.layers import with_guide
from changen.generator.pipeline import ChangenPipeline
from changen.generator.sampling.objectives import TRAIN_TIMESTEPS, objective_of
from changen.training.generator.holes import has_only_objects, shaded_classes, told_look
from changen.training.generator.settings import TrainSettings
from changen.training.generator.trial import Trial, note_distance
from changen.training.loop import Task, save_grid


class GeneratorTask(Task):
    def __init__(
        self,
        pipeline: ChangenPipeline,
        examples: Dataset[Any],
        settings: TrainSettings,
        likeness: nn.Module | None = None,
        trial: Trial | None = None,  # the main process has one
    ) -> None:
        self.likeness, self.trial = likeness, trial
        self.figures: dict[str, float] = {}
        self.previews_its_start = bool(settings.init)  # which shows what tuning gains
        self.pipeline, self.examples, self.settings = pipeline, examples, settings
        self.model: nn.Module = pipeline.transformer
        self.codec = FrozenCodec(pipeline.vae)
        self.objective = objective_of(pipeline.scheduler)
        classes, has_contours = pipeline.classes, pipeline.segmenter is not None
        self._weighted_classes = []
        if pipeline.transformer.look_reader or has_only_objects(classes):
            self._weighted_classes = shaded_classes(classes, has_contours)

    def hidden_matrices(self) -> list[nn.Parameter]:
        network = self.pipeline.transformer
        hidden = [parameter for parameter in network.blocks.parameters() if parameter.ndim == 2]
        if detail := network.detail:
            layers: list[Any] = [detail.from_tokens, detail.from_cells, detail.hidden]
            hidden += [layer.weight for layer in layers]
        return hidden

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, masks, *holes = batch  # from a cache, the moments of latents stand in for images
        if self.settings.cached_crops:
            mean, deviation = images.unbind(1)
            noise = torch.randn(mean.shape, generator=generator, device=mean.device)
            clean = mean + deviation * noise
        else:
            with torch.no_grad():
                clean = self.codec.encode(to_pixels(images), generator)
        draws = torch.rand(len(masks), 1, 1, 1, generator=generator, device=masks.device)
        labels = self.pipeline.encode_condition(masks)
        condition = labels * (draws >= self.settings.condition_dropout)
        weights, known, look = self._weights(masks[:, None]), None, None
        if holes:
            known = 1 - F.max_pool2d(holes[0][:, None].float(), self.codec.stride)
            weights = weights * (1 - known)
            if reader := self.pipeline.transformer.look_reader:
                look = told_look(reader, clean, known, labels, generator)

        passes: list[tuple[Tensor, Tensor, Tensor]] = []

        def denoise(latent: Tensor, timestep: Tensor) -> Tensor:
            shown = latent if known is None else with_guide(latent, clean, known)
            passes.append((latent, timestep, output := model(shown, timestep, condition, look)))
            return output

        loss = (self.objective.loss(denoise, clean, generator) * weights).mean()
        if self.likeness is None:
            return loss
        [(noisy, timestep, output)] = passes
        level = timestep[:, None, None, None] / TRAIN_TIMESTEPS
        predicted = self.objective.denoised(noisy, output, 1 - level, level)
        painted = self.codec.decode(predicted if known is None else predicted.lerp(clean, known))
        with torch.no_grad():  # through the codec too, whose faults the network cannot mend
            real = self.codec.decode(clean)
        where = F.interpolate(weights, real.shape[-2:])
        unlike = self.likeness(painted, real, where, generator)
        return loss + self.settings.perceptual_weight * unlike

    def preview(self, average: nn.Module, step: int) -> Image:
        assert self.trial is not None
        painted = self.trial.paint(self._with(average, step))
        if (distance := self.trial.distance(painted)) is not None:
            self.figures["distance"] = distance
            note_distance(self.settings.out, step, distance)
        return save_grid(self.trial.picture(painted), self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        save_model(self._with(average, step), self.settings.out)

    def _with(self, transformer: nn.Module, step: int) -> ChangenPipeline:
        steps = {"training_steps": step, "planned_steps": self.settings.steps}
        return self.pipeline.replace(transformer=transformer, **steps)

    def _weights(self, masks: Tensor) -> Tensor:
        """For each latent cell: none where ignored, more on objects and next to them."""
        weights = F.avg_pool2d((masks != IGNORE).float(), self.codec.stride)
        if not self._weighted_classes:
            return weights
        objects = torch.stack([masks == value for value in self._weighted_classes]).any(0)
        objects = F.max_pool2d(objects.float(), self.codec.stride)
        near = F.max_pool2d(objects, 3, stride=1, padding=1)
        return weights * (1 + (self.settings.object_weight - 1) * near)
