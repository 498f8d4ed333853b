"""Making models: generators, their codecs and students, detectors and orderers."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from changen.api.job import Written, job
from changen.common.errors import require
from changen.common.files.storage import holds_files
from changen.generator.settings import ConvertSettings
from changen.series.settings import SeriesSettings
from changen.training.add_ons.settings import CodecSettings, DistillSettings
from changen.training.detector.settings import DetectorSettings
from changen.training.generator.settings import TrainSettings

if TYPE_CHECKING:
    from changen.series.report import RankedSeries
    from changen.training.loop import Loop


@dataclass(frozen=True)
class TrainingResult:
    out: Path
    steps: int
    loss: float | None  # the mean of the last steps; None if the run had already finished
    is_main_process: bool
    distances: dict[int, float] = field(default_factory=dict)  # a generator's, by step


@dataclass(frozen=True)
class RankingResult:
    out: Path
    series: "list[RankedSeries]"  # best first; empty on all but the main process


@job(TrainSettings)
def train_generator(settings: TrainSettings) -> TrainingResult:
    """Train an RS-DiT on single-date images. Run it again to resume."""
    from changen.training.generator.run import prepare_training
    from changen.training.generator.trial import read_distances

    _claim(settings.out)
    return replace(_train(prepare_training(settings)), distances=read_distances(settings.out))


@job(CodecSettings)
def train_codec(settings: CodecSettings) -> TrainingResult:
    """Give a model a small learned codec that speaks its own latent. Run it again to resume."""
    from changen.training.add_ons.codec import prepare_training

    _claim(settings.out, settings.model)
    return _train(prepare_training(settings))


@job(DistillSettings)
def distill(settings: DistillSettings) -> TrainingResult:
    """Distil a model into one that paints in 1 to 4 steps. Run it again to resume."""
    from changen.training.add_ons.distillation import prepare_training

    _claim(settings.out, settings.model)
    return _train(prepare_training(settings))


@job(DetectorSettings)
def train_detector(settings: DetectorSettings) -> TrainingResult:
    """Train a change detector on generated or real pairs. Run it again to resume."""
    from changen.training.detector.run import prepare_training

    _claim(settings.out)
    return _train(prepare_training(settings))


@job(SeriesSettings)
def rank_series(settings: SeriesSettings) -> RankingResult:
    """Rank image series by how much change persists in them (OPTIMUS). No labels are needed."""
    from changen.series import run

    return RankingResult(settings.out, run.rank_series(settings))


@job(ConvertSettings)
def convert(settings: ConvertSettings) -> Written:
    """Turn an RS-DiT checkpoint of the paper's authors into a model folder."""
    require(not holds_files(settings.out), f"{settings.out} is not empty. Choose another --out.")

    from changen.generator.folder import convert_checkpoint, save_model
    from changen.imagery.labels.class_list import parse_classes

    names = parse_classes(settings.classes).names if settings.classes else ()
    model = convert_checkpoint(settings.checkpoint, settings.codec, names, settings.heads)
    save_model(model, settings.out)
    return Written(settings.out)


def _claim(out: Path, model: str | Path | None = None) -> None:
    from changen.common.files.ownership import require_own_record
    from changen.training.resuming import RECORD_NAME

    require_own_record(out / RECORD_NAME, "seed", "batch_size", "ema_decay")
    require(
        model is None or Path(model).expanduser().resolve() != out.resolve() or not out.exists(),
        f"{out} is the model that this run reads. Choose another --out.",
    )


def _train(loop: "Loop") -> TrainingResult:
    loss, is_main = loop.run(), loop.accelerator.is_main_process
    loop.accelerator.end_training()
    return TrainingResult(loop.out, loop.state.step, loss, is_main)
