"""RS-DiT-B/2 beside the authors' network, with the same random weights, in one run.

python benchmarks/speed.py [DATA] [--json]     (DATA holds buildings-open/, for real masks)

The peer's cost a step is constant, so a few of its steps are timed and scaled to 50.
"""

import argparse
import copy
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from diffusers import AutoencoderKL
from peer import authors_network, plain_ddim
from torch.utils.flop_counter import FlopCounterMode

from changen import ChangenPipeline, EventSimulator, RSDiT
from changen.common.devices import pick_device, pick_precision
from changen.common.tiles import BUILDING_CLASSES
from changen.generator.codecs.codec import Codec
from changen.generator.codecs.patch_autoencoder import PatchAutoencoder
from changen.generator.engine import Engine
from changen.generator.network.linear import Linear
from changen.generator.network.rsdit import PRESETS
from changen.generator.sampling.objectives import NoisePrediction
from changen.generator.sampling.sampler import sample
from changen.synthesis.plan import make_plan
from changen.synthesis.settings import SynthSettings

STEPS, PEER_STEPS, TOLERANCE = 50, 2, 1e-4
DEVICE = pick_device()
BATCH = 1 if DEVICE.type == "cpu" else 8
VAE_BLOCKS = {"down": "DownEncoderBlock", "up": "UpDecoderBlock"}
NATIVE_BF16 = pick_precision("auto", DEVICE) == "bf16"


def seconds(work: Callable[[], Any]) -> float:
    wait = torch.accelerator.synchronize if DEVICE.type != "cpu" else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def our_pipeline() -> ChangenPipeline:
    """Its linear codec costs next to nothing, as the peer has none. The VAE is timed apart."""
    torch.manual_seed(0)
    network = RSDiT(condition_channels=2, **PRESETS["B"]).eval()
    for weights in network.parameters():
        if not weights.any():  # modulation and output start at zero, which would hide any error
            weights.data.normal_(0, 0.02)
    codec = PatchAutoencoder(4, 8)
    return ChangenPipeline(network, codec, NoisePrediction().scheduler, BUILDING_CLASSES)


def scenes(data: Path, size: int, number: int) -> tuple[Any, Any, Any]:
    """A batch of images, their masks after an event, and the change."""
    source = data / "buildings-open"
    name = str(source) if source.is_dir() else "layouts"
    settings = SynthSettings(source=name, n=1, size=size, zoom_out=1, object_focus=0)
    reader, found = make_plan(settings).reader(), []
    for index in range(number * BATCH, (number + 1) * BATCH):
        tile = reader.tile(index)
        event = EventSimulator()(tile.mask, np.random.default_rng(index))
        image = np.zeros((size, size, 3), np.uint8) if tile.image is None else tile.image
        found.append((image, event.mask, event.change == 1))
    images, masks, change = map(np.stack, zip(*found, strict=True))
    return images, masks, change


class Contest:
    def __init__(self, data: Path, compiled: bool) -> None:
        pipeline, self.data = our_pipeline(), data
        self.peer = authors_network(2).to(DEVICE).eval()
        self.peer.load_state_dict(pipeline.transformer.state_dict())
        twin = pipeline.replace(transformer=copy.deepcopy(pipeline.transformer))
        self.exact = Engine(pipeline, DEVICE, "fp32", compiled=compiled)
        self.fast = Engine(twin, DEVICE, "auto", compiled=compiled)

    def inputs(self, masks: Any) -> tuple[torch.Tensor, torch.Tensor]:
        condition = self.exact.pipeline.encode_condition(torch.from_numpy(masks).to(DEVICE))
        side = masks.shape[-1] // 8
        return torch.randn(len(masks), 4, side, side, device=DEVICE), condition

    def peer_seconds(self, masks: Any, bf16: bool = False) -> float:
        with torch.autocast(DEVICE.type, torch.bfloat16, bf16):
            loop = partial(plain_ddim, self.peer, *self.inputs(masks), STEPS, PEER_STEPS)
            return seconds(loop) * STEPS / PEER_STEPS

    def race(self, size: int, rounds: int) -> dict[str, float]:
        """Mean seconds a pair. The peer is timed before and after each of our runs."""
        times = defaultdict(list)
        for number in range(rounds):
            _, masks, _ = batch = scenes(self.data, size, number)
            if not number:
                self.peer_seconds(masks[..., :64, :64] if DEVICE.type == "cpu" else masks)
                for engine in (self.exact, self.fast):
                    engine.paint(*batch, steps=1)
            times["peer"].append(self.peer_seconds(masks))
            times["exact"].append(seconds(partial(self.exact.paint, *batch)))
            times["peer"].append(self.peer_seconds(masks))
            times["fast"].append(seconds(partial(self.fast.paint, *batch, fast=True)))
            if NATIVE_BF16:
                times["peer_bf16"].append(self.peer_seconds(masks, bf16=True))
        return {name: float(np.mean(values)) / BATCH for name, values in times.items()}

    @torch.no_grad()
    def difference(self, steps: int = 3) -> float:
        """Between both networks' latents after a whole short run, relative to the largest."""
        noise, condition = self.inputs(scenes(self.data, 256, 0)[1])
        theirs = plain_ddim(self.peer, noise, condition, steps, steps)
        denoise, _ = self.exact.pipeline._denoisers(condition, noise.shape[-2:], 1)
        ours = sample(denoise, NoisePrediction(), noise, steps)
        return float((ours - theirs).abs().max() / theirs.abs().max())

    def gigaflops(self, size: int, rounds: int) -> float:
        """Counted for one exact pair, as one step plus 49 times what a second step adds."""
        counts = np.zeros(2)
        for number, steps in np.ndindex(rounds, 2):
            # The counter does not know oneDNN's operator, which is off with oneDNN.
            with FlopCounterMode(display=False) as counter, torch.backends.mkldnn.flags(False):
                self.exact.paint(*scenes(self.data, size, number), steps=steps + 1)
            counts[steps] += counter.get_total_flops() / rounds / BATCH / 1e9
        return float(counts[0] + (STEPS - 1) * (counts[1] - counts[0]))

    def training(self) -> dict[str, float]:
        """Samples a second, for forward and backward passes at 256 px in fp32."""
        noise, condition = self.inputs(scenes(self.data, 256, 0)[1])
        timestep = torch.full((BATCH,), 500, device=DEVICE)

        def step(network: Any) -> None:
            F.mse_loss(network(noise, timestep, condition)[:, :4], noise).backward()
            network.zero_grad()

        networks = {"peer": self.peer, "ours": our_pipeline().transformer.to(DEVICE)}
        return {
            name: BATCH / min(seconds(partial(step, network)) for _ in range(2))
            for name, network in networks.items()
        }


@torch.no_grad()
def peak_gigaflops() -> float:
    layer, x = Linear(2048, 2048, device=DEVICE), torch.randn(2048, 2048, device=DEVICE)
    kernels = (partial(layer, x), partial(torch.mm, x, x))
    return 2 * 2048**3 / 1e9 / min(seconds(kernel) for kernel in kernels * 4)


@torch.no_grad()
def vae_seconds() -> float:
    """To encode and decode one image of 256 px with a VAE of Stable Diffusion's shape."""
    blocks = {f"{way}_block_types": (f"{kind}2D",) * 4 for way, kind in VAE_BLOCKS.items()}
    vae = AutoencoderKL(**blocks, block_out_channels=(128, 256, 512, 512), layers_per_block=2)
    codec, pixels = Codec(vae.to(DEVICE).eval()), torch.zeros(BATCH, 3, 256, 256, device=DEVICE)
    codec.decode(codec.encode(pixels if DEVICE.type != "cpu" else pixels[..., :32, :32]))
    return seconds(lambda: codec.decode(codec.encode(pixels))) / BATCH


def peak_memory(side: str, data: Path) -> float:
    """Megabytes at 512 px, in a process of its own. On a GPU, those of the device."""
    command = [sys.executable, __file__, str(data), "--memory-of", side]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def own_peak_memory(side: str, data: Path) -> float:
    batch = scenes(data, 512, 0)
    if side == "ours":
        Engine(our_pipeline(), DEVICE, "fp32").paint(*batch, steps=1)
    else:
        condition = torch.zeros(BATCH, 2, 512, 512, device=DEVICE)
        noise = torch.zeros(BATCH, 4, 64, 64, device=DEVICE)
        plain_ddim(authors_network(2).to(DEVICE).eval(), noise, condition, STEPS, 1)
    if DEVICE.type != "cpu":
        return torch.accelerator.max_memory_allocated() / 2**20
    # Unlike getrusage, this does not start from the parent's peak.
    status = Path(f"/proc/{os.getpid()}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(data: Path, rounds: int, compiled: bool) -> dict[str, Any]:
    contest = Contest(data, compiled)
    difference = contest.difference()
    if not difference < TOLERANCE:
        sys.exit(f"The two networks differ by {difference:.2g}, so their times cannot be compared.")
    small, large, vae = contest.race(256, rounds), contest.race(512, 1), vae_seconds()
    work, training = contest.gigaflops(256, rounds), contest.training()
    return {
        "exact": small["peer"] / small["exact"],
        "fast": small["peer"] / small["fast"],
        "exact_512": large["peer"] / large["exact"],
        "fast_512": large["peer"] / large["fast"],
        "fast_over_peer_bf16": small["peer_bf16"] / small["fast"] if NATIVE_BF16 else None,
        "difference": difference,
        "seconds": small,
        "seconds_512": large,
        "vae_seconds": vae,
        "vae_share": {name: vae / (vae + value) for name, value in small.items()},
        "gigaflop_a_pair": work,
        "share_of_matmul_peak": work / small["exact"] / peak_gigaflops(),
        "peak_mb_512": {side: peak_memory(side, data) for side in ("peer", "ours")},
        "training_samples_a_second": training,
        "masks": "buildings-open" if (data / "buildings-open").is_dir() else "drawn",
        "device": f"{DEVICE}, {torch.get_num_threads()} threads, fast in {contest.fast.precision}",
        "peer_steps_timed": PEER_STEPS * 2 * rounds,
    }


def main() -> None:
    usual_data = Path(__file__).resolve().parents[2] / "shared/data"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", default=usual_data)
    parser.add_argument("--rounds", type=int, default=3, help="masks at 256 px")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--memory-of", help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.backends.cudnn.allow_tf32 = False  # fp32 means fp32, for both sides
    if options.memory_of:
        print(own_peak_memory(options.memory_of, options.data))
        return
    results = measure(options.data, options.rounds, options.compile)
    print(json.dumps(results, indent=None if options.json else 2))


if __name__ == "__main__":
    main()
