from .api.detecting import detect, evaluate, export_detector, pseudo_label
from .api.learning import (
    convert,
    distill,
    rank_series,
    train_codec,
    train_detector,
    train_generator,
)
from .api.machine import doctor, fetch
from .api.making import clean_masks, segment, synthesize
from .api.sets import export, inspect, preview, verify
from .common.errors import ChangenError
from .detectors.exporting.module import load_detector
from .events.event import Effect, Event, Guide, Site
from .events.simulator import EventSimulator
from .generator.folder import load_model
from .generator.network.rsdit import RSDiT
from .generator.pipeline import ChangenPipeline
from .shards.reading.data_module import ShardDataModule
from .shards.reading.loader import ChangeSample, load_shards
from .shards.reading.torchgeo_form import torchgeo_batch

__version__: str
__all__ = [
    "ChangeSample",
    "ChangenError",
    "ChangenPipeline",
    "Effect",
    "Event",
    "EventSimulator",
    "Guide",
    "RSDiT",
    "ShardDataModule",
    "Site",
    "clean_masks",
    "convert",
    "detect",
    "distill",
    "doctor",
    "evaluate",
    "export",
    "export_detector",
    "fetch",
    "inspect",
    "load_detector",
    "load_model",
    "load_shards",
    "preview",
    "pseudo_label",
    "rank_series",
    "segment",
    "synthesize",
    "torchgeo_batch",
    "train_codec",
    "train_detector",
    "train_generator",
    "verify",
]
