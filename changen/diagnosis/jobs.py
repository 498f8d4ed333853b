"""A few steps of each job on a device, compared with the same on the CPU in fp32."""

import copy
import os
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from diffusers import AutoencoderKL
from numpy.typing import NDArray
from safetensors.numpy import load
from segment_anything import modeling
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.overrides import TorchFunctionMode

import changen
from changen.common.devices import computing_in
from changen.common.randomness import stream
from changen.common.tiles import BUILDING_CLASSES, Image, Mask
from changen.detectors.networks.trained import DetectorConfig, TrainedDetector, save_detector
from changen.diagnosis.findings import Check
from changen.diagnosis.settings import TRAINING
from changen.generator.codecs.codec import to_pixels
from changen.generator.folder import save_model
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import RSDiT
from changen.generator.sampling.objectives import OBJECTIVES
from changen.segmenters.sam.generator import MaskGenerator
from changen.segmenters.sam.original import OriginalSam
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.shards.sample import encode_png
from changen.shards.tar import read_shard
from changen.training.resuming import CHECKPOINT_NAME

SIDE, SCENES = 64, 8
# Rounding stays well below these, and a wrong kernel far above.
TOLERANCES = {"fp32": 0.01, "tf32": 0.01, "bf16": 0.05, "fp16": 0.05}
GRADIENT_TOLERANCES = {"fp32": 0.1, "bf16": 0.3}
GRADIENT_MEANS = ("/exp_avg", "/momentum_buffer")  # AdamW's and Muon's
SMALL = {"backbone": "test_resnet", "backbone_weights": "random"}
# The rate is so low that rounding cannot send two runs different ways.
STEPS = {"steps": 3, "batch_size": 4, "learning_rate": 1e-6, "log_every": 1}


def scene(number: int) -> tuple[Image, Mask]:
    """Mottled ground with two bright roofs."""
    generator = stream(0, "specimen", number)
    image = cv2.resize(generator.integers(40, 140, (16, 16, 3), np.uint8), (SIDE, SIDE))
    mask = np.zeros((SIDE, SIDE), np.uint8)
    for y, x in generator.integers(4, SIDE - 20, (2, 2)):
        mask[y : y + 14, x : x + 16] = 1
    return image + mask[..., None] * np.uint8(100), mask


def randomised(network: RSDiT) -> RSDiT:
    """A fresh one gives zero, which would hide most faults."""
    for weights in network.parameters():
        if not weights.any():
            torch.nn.init.normal_(weights, std=0.03)
    return network


class Specimens:
    """Small made-up imagery and models, each made at its first use, on the CPU and from a seed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def source(self) -> Path:
        for number in range(SCENES):
            image, mask = scene(number)
            self._write(f"source/images/{number}.png", image)
            self._write(f"source/masks/{number}.png", mask * np.uint8(255))
        return self.folder / "source"

    @cached_property
    def series(self) -> Path:
        for number in range(SCENES):
            self._write(f"series/place/2020-0{number + 1}-15.png", scene(number)[0])
        return self.folder / "series"

    @cached_property
    def tiny_model(self) -> Path:
        """With the parts of the bundled models."""
        torch.manual_seed(0)
        images = torch.from_numpy(np.stack([scene(number)[0] for number in range(SCENES)]))
        parts: dict[str, Any] = {"embedder": "strided", "fills_holes": True, "detail_width": 8}
        network = RSDiT(8, 2, 4, 32, 2, learn_variance=False, latent_stride=4, **parts)
        return self._saved("tiny", network, PatchAutoencoder().fit(to_pixels(images)), "flow")

    @cached_property
    def paper_model(self) -> Path:
        """With the paper's embedder and objective, and a VAE."""
        torch.manual_seed(0)
        vae = AutoencoderKL(
            down_block_types=("DownEncoderBlock2D",) * 4,
            up_block_types=("UpDecoderBlock2D",) * 4,
            block_out_channels=(16,) * 4,
            norm_num_groups=4,
        )
        return self._saved("paper", RSDiT(4, 2, 4, 128, 2), vae, "noise")

    @cached_property
    def sam(self) -> Any:
        torch.manual_seed(0)
        encoder = modeling.ImageEncoderViT(
            SIDE, 16, embed_dim=32, depth=2, num_heads=2, out_chans=32, use_rel_pos=True
        )
        transformer = modeling.TwoWayTransformer(2, 32, 8, 32)
        decoder = modeling.MaskDecoder(transformer_dim=32, transformer=transformer)
        prompts = modeling.PromptEncoder(32, (SIDE // 16,) * 2, (SIDE, SIDE), 4)
        return modeling.Sam(encoder, prompts, decoder).eval()

    def _saved(self, name: str, network: RSDiT, codec: Any, objective: str) -> Path:
        parts = randomised(network), codec, OBJECTIVES[objective]().scheduler, BUILDING_CLASSES
        save_model(ChangenPipeline(*parts, defaults={"steps": 2}), self.folder / name)
        return self.folder / name

    def _write(self, name: str, pixels: Image) -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(encode_png(pixels))


class Numbers(NamedTuple):
    results: NDArray[Any]  # pixels, a network's outputs, or the loss at each step
    gradients: NDArray[Any] = np.empty(0)  # their running mean, as the optimiser holds it


class HostDraws(TorchFunctionMode):
    """Devices draw different numbers from one seed. Here they all get the CPU's."""

    def __init__(self) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(0)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (F.dropout, F.dropout2d):  # they take no generator, so they are left out
            return args[0]
        if kwargs.get("generator") is None or "device" not in kwargs:
            return func(*args, **kwargs)
        on_host = kwargs | {"generator": self._generator, "device": "cpu"}
        return func(*args, **on_host).to(kwargs["device"])


class Jobs:
    def __init__(self, folder: Path) -> None:
        self.made = Specimens(folder)
        self._wanted: dict[str, Numbers] = {}

    def check(self, name: str, device: str, precision: str) -> Check:
        if name not in self._wanted:
            self._wanted[name] = self.run(name, "cpu", "fp32")
        return compared(name, precision, self.run(name, device, precision), self._wanted[name])

    def run(self, name: str, device: str, precision: str) -> Numbers:
        with tempfile.TemporaryDirectory(dir=self.made.folder) as folder:
            out = Path(folder, "out")
            if name in TRAINING:
                return self._trained(name, device, precision, out)
            runs: dict[str, Callable[[], NDArray[Any]]] = {
                "synth": lambda: self._painted("buildings", device, precision, out),
                "synth-paper": lambda: self._painted(self.made.paper_model, device, precision, out),
                "segment": lambda: StudentSegmenter(device).fields([scene(0)[0]])[0][:3],
                "segment-sam": lambda: self._sam_scores(torch.device(device), precision),
                "detect": lambda: self._change_logits(device, precision, out),
            }
            return Numbers(runs[name]())

    def _painted(self, model: str | Path, device: str, precision: str, out: Path) -> NDArray[Any]:
        small = {"n": 2, "size": SIDE, "steps": 2, "batch_size": 2, "recipe": "paper"}
        changen.synthesize(
            source=self.made.source,
            model=model,
            out=out,
            device=device,
            precision=precision,
            **small,
        )
        return np.stack([sample.images[1] for sample in read_shard(out / "000000.tar")])

    @torch.inference_mode()
    def _sam_scores(self, device: torch.device, precision: str) -> NDArray[Any]:
        sam = OriginalSam(copy.deepcopy(self.made.sam), device, precision)
        embedding = sam.embed(scene(0)[0])
        found = MaskGenerator(sam, 2, -torch.inf, 0).candidates(embedding, (1, 1))
        return np.r_[embedding.cells.cpu().numpy().ravel(), [one.quality for one in found]]

    @torch.inference_mode()
    def _change_logits(self, device: str, precision: str, out: Path) -> NDArray[Any]:
        config = DetectorConfig(
            arch="changestar", backbone=SMALL["backbone"], width=8, classes=(), tile=SIDE, overlap=8
        )
        torch.manual_seed(0)
        out.mkdir()
        save_detector(config, config.build(), out)
        detector, dates = TrainedDetector(out, device, precision), [scene(0)[0], scene(1)[0]]
        detector.predict(*dates)
        # A map would tell little, as an untrained detector's lies all on one side.
        with computing_in(precision, detector.device):
            found = detector.network(torch.from_numpy(np.stack(dates)[None]).to(device))
        return found.change.float().cpu().numpy()

    def _trained(self, name: str, device: str, precision: str, out: Path) -> Numbers:
        job, own = self._training(name)
        variables = {"ACCELERATE_USE_CPU": str(device == "cpu"), "ACCELERATE_TORCH_DEVICE": device}
        with patch.dict(os.environ, variables), HostDraws():
            job(out=out, precision=precision, **STEPS | {"workers": 0, "size": SIDE} | own)
        checkpoint = next(out.rglob(CHECKPOINT_NAME))
        log, state = (
            EventAccumulator(str(checkpoint.with_name("logs"))),
            load(checkpoint.read_bytes()),
        )
        means = [state[key].ravel() for key in sorted(state) if key.endswith(GRADIENT_MEANS)]
        losses = [event.value for event in log.Reload().Scalars("loss")]
        return Numbers(np.array(losses), np.concatenate([np.empty(0), *means]))

    def _training(self, name: str) -> tuple[Callable[..., Any], dict[str, Any]]:
        made, source = self.made, {"source": self.made.source, "size": SIDE // 2}
        match name:
            case "train":  # with the data workers that the device has by default
                return changen.train_generator, source | {"init": made.tiny_model, "workers": None}
            case "train-paper":
                return changen.train_generator, source | {"init": made.paper_model, "preset": "B"}
            case "train-codec":
                return changen.train_codec, source | SMALL | {"model": made.tiny_model, "width": 8}
            case "distill":
                return changen.distill, source | {"model": made.paper_model}
            case "train-detector":
                plain = {"recipe": "single-encoder", "width": 8}
                return changen.train_detector, SMALL | plain | {"data": made.source}
            case "clean-masks":
                return changen.clean_masks, SMALL | {"source": made.source}
            case _:
                return changen.rank_series, SMALL | {"data": made.series, "localise": 0, "size": 32}


def compared(name: str, precision: str, found: Numbers, wanted: Numbers) -> Check:
    results = _difference(found.results, wanted.results)
    ok, detail = results <= TOLERANCES[precision], f"{results:.2%}"
    # In fp16, the first steps may be skipped while the gradients' scale is being found.
    if wanted.gradients.size and precision != "fp16":
        gradients = _difference(found.gradients, wanted.gradients)
        ok &= gradients <= GRADIENT_TOLERANCES[precision]
        detail += f" (gradients {gradients:.1%})"
    return Check(name, precision, ok, detail if ok else f"differs by {detail}")


def _difference(found: NDArray[Any], wanted: NDArray[Any]) -> float:
    """As a share of the length of `wanted`. NaN is within no tolerance."""
    if found.shape != wanted.shape:
        return np.inf
    wanted = wanted.astype(float)
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
