"""RS-DiT-B/2 beside the authors' network, from pixels to pixels, with the same random weights.

python benchmarks/speed.py [DATA] [--json]     (DATA holds buildings-open/, for real masks)

The peer's cost a step is constant, so a few of its steps are timed and scaled to its number.
"""

import argparse
import copy
import json
import os
import platform
import subprocess
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from peer import authors_network, plain_ddim
from speed_models import (
    DEVICE,
    STUDENT_STEPS,
    our_pipeline,
    our_student,
    scenes,
    seconds,
    stable_diffusion_vae,
)
from speed_training import race_training
from torch.utils.flop_counter import FlopCounterMode

from changen.common.devices import pick_precision
from changen.common.processes.allocator import keep_freed_memory
from changen.generator.catalog import FAST_STEPS
from changen.generator.codecs.codec import Codec, to_images, to_pixels
from changen.generator.engine import Engine
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.sampling.objectives import NoisePrediction
from changen.generator.sampling.sampler import sample

STEPS, PEER_STEPS, SIZE, TOLERANCE = 50, 2, 256, 1e-4
BATCH = 1 if DEVICE.type == "cpu" else 8
NATIVE_BF16 = pick_precision("auto", DEVICE) == "bf16"


class Contest:
    def __init__(self, data: Path, compiled: bool) -> None:
        pipeline, self.data = our_pipeline(stable_diffusion_vae()), data
        self.peer = authors_network(2).to(DEVICE).eval()
        self.peer.load_state_dict(pipeline.transformer.state_dict())
        self.peer_codec = Codec(copy.deepcopy(pipeline.vae).to(DEVICE))
        quick = our_student(pipeline)
        self.peer_small_codec = Codec(copy.deepcopy(quick.fast_vae).to(DEVICE))
        twin = pipeline.replace(transformer=copy.deepcopy(pipeline.transformer))
        self.student = Engine(quick, DEVICE, "auto", compiled=compiled)
        self.few = Engine(twin, DEVICE, "auto", compiled=compiled)
        self.exact = Engine(pipeline, DEVICE, "fp32", compiled=compiled)

    def batch(self, number: int) -> tuple[Any, Any, Any]:
        return scenes(self.data, SIZE, range(number * BATCH, (number + 1) * BATCH))

    def inputs(self, masks: Any) -> tuple[torch.Tensor, torch.Tensor]:
        condition = self.exact.pipeline.encode_condition(torch.from_numpy(masks).to(DEVICE))
        side = masks.shape[-1] // 8
        return torch.randn(len(masks), 4, side, side, device=DEVICE), condition

    def peer_step(self, masks: Any, bf16: bool = False) -> float:
        with torch.autocast(DEVICE.type, torch.bfloat16, bf16):
            return (
                seconds(partial(plain_ddim, self.peer, *self.inputs(masks), STEPS, PEER_STEPS))
                / PEER_STEPS
            )

    @torch.no_grad()
    def peer_vae(self, images: Any, small: bool = False) -> float:
        codec = self.peer_small_codec if small else self.peer_codec
        pixels = to_pixels(torch.from_numpy(images).to(DEVICE)).contiguous()
        return seconds(lambda: to_images(codec.decode(codec.encode(pixels))).cpu())

    def race(self, rounds: int) -> dict[str, float]:
        """Mean seconds for a pair. The peer's step is timed before and after each of our runs."""
        times = defaultdict(list)
        small = [one[:, :64, :64].copy() if DEVICE.type == "cpu" else one for one in self.batch(0)]
        self.peer_step(small[1]), self.peer_vae(small[0]), self.peer_vae(small[0], True)
        self.exact.paint(*small, steps=1), self.few.paint(*small, steps=1)
        self.student.paint(*small, fast=True)
        for number in range(rounds):
            images, masks, _ = batch = self.batch(number)
            runs = {
                "exact": partial(self.exact.paint, *batch),
                "student": partial(self.student.paint, *batch, fast=True),
                "few_steps": partial(self.few.paint, *batch, fast=True),
            }
            for name, run in runs.items():
                times["peer_step"].append(self.peer_step(masks))
                times[name].append(seconds(run))
            times["peer_vae"].append(self.peer_vae(images))
            times["peer_small_codec"].append(self.peer_vae(images, small=True))
            if NATIVE_BF16:
                times["peer_step_bf16"].append(self.peer_step(masks, bf16=True))
        return {name: float(np.mean(values)) / BATCH for name, values in times.items()}

    @torch.no_grad()
    def difference(self, steps: int = 2) -> float:
        """Between both sides after a whole short run and its decoding, relative to the largest."""
        noise, condition = self.inputs(self.batch(0)[1][:, :128, :128])
        theirs = self.peer_codec.decode(plain_ddim(self.peer, noise, condition, steps, steps))
        denoise, _ = self.exact.pipeline.denoisers(condition, noise.shape[-2:], 1)
        ours = Codec(self.exact.pipeline.vae).decode(
            sample(denoise, NoisePrediction(), noise, steps)
        )
        return float((ours - theirs).abs().max() / theirs.abs().max())

    @torch.no_grad()
    def gigaflop(self, rounds: int) -> dict[str, float]:
        """The work of a whole pair, for the peer and for our equal output."""

        def counted(work: Any, *arguments: Any) -> Any:
            # The counter does not know oneDNN's operator, which is off with oneDNN.
            with FlopCounterMode(display=False) as counter, torch.backends.mkldnn.flags(False):
                result = work(*arguments)
            return result, counter.get_total_flops() / BATCH / 1e9

        time, ours = torch.full((BATCH,), 500, device=DEVICE), 0.0
        for number in range(rounds):
            noise, condition = self.inputs(self.batch(number)[1])
            (denoise, _), once = counted(
                self.exact.pipeline.denoisers, condition, noise.shape[-2:], 1
            )
            ours += (once + STEPS * counted(denoise, noise, time)[1]) / rounds
        peer = STEPS * counted(self.peer, noise, time, condition)[1]
        codec = Codec(stable_diffusion_vae().to("meta"))
        pixels = torch.empty(BATCH, 3, SIZE, SIZE, device="meta")
        vae = counted(lambda: codec.decode(codec.encode(pixels)))[1]
        return {"peer": peer + vae, "exact": ours + vae, "vae": vae}


def peak_memory(side: str, data: Path) -> float:
    """Megabytes of the network alone at 512 px, in a process of its own; on a GPU, the device's."""
    command = [sys.executable, __file__, str(data), "--memory-of", side]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def own_peak_memory(side: str, data: Path) -> float:
    batch = scenes(data, 512, range(BATCH))
    if side == "ours":
        Engine(our_pipeline(PatchAutoencoder(4, 8)), DEVICE, "fp32").paint(*batch, steps=1)
    else:
        condition = torch.zeros(BATCH, 2, 512, 512, device=DEVICE)
        noise = torch.zeros(BATCH, 4, 64, 64, device=DEVICE)
        plain_ddim(authors_network(2).to(DEVICE).eval(), noise, condition, STEPS, 1)
    if DEVICE.type != "cpu":
        return torch.accelerator.max_memory_allocated() / 2**20
    # Unlike getrusage, this does not start from the parent's peak.
    status = Path(f"/proc/{os.getpid()}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def processor() -> str:
    if DEVICE.type == "cuda":
        return torch.cuda.get_device_name(DEVICE)
    facts = Path("/proc/cpuinfo")
    named = facts.read_text().partition("model name")[2] if facts.exists() else ""
    name = named.splitlines()[0].strip("\t :") if named else platform.processor()
    return f"{name} ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads"


def require_equal(what: str, difference: float, tolerance: float) -> None:
    if not difference < tolerance:
        sys.exit(f"The {what} differ by {difference:.2g}, so the times cannot be compared.")


def measure_sampling(data: Path, rounds: int, compiled: bool) -> dict[str, Any]:
    contest = Contest(data, compiled)
    require_equal("outputs", difference := contest.difference(), TOLERANCE)
    times, work = contest.race(rounds), contest.gigaflop(rounds)
    peer = STEPS * times["peer_step"] + times["peer_vae"]
    best_step = min(times["peer_step"], times.get("peer_step_bf16", np.inf))
    saved = work["peer"] / work["exact"]
    return {
        "whole_exact": peer / times["exact"],
        "whole_fast": peer / times["student"],
        "whole_few_steps": peer / times["few_steps"],
        # The peer at its best takes as few steps as we do, with our codec and precision.
        "whole_few_steps_over_peer_at_best": (FAST_STEPS * best_step + times["peer_vae"])
        / times["few_steps"],
        "whole_fast_over_peer_at_best": (STUDENT_STEPS * best_step + times["peer_small_codec"])
        / times["student"],
        "whole_exact_by_saved_work": saved,
        "whole_exact_by_kernels": peer / times["exact"] / saved,
        "difference": difference,
        "seconds": {"peer": peer} | times,
        "gigaflop_a_pair": work,
        "fast_precision": contest.student.precision,
    }


def measure(data: Path, rounds: int, compiled: bool) -> dict[str, Any]:
    results = measure_sampling(data, rounds, compiled)
    training, difference = race_training(data, rounds)
    require_equal("gradients", difference, 10 * TOLERANCE)
    return results | {
        "training": training["peer"] / training["ours"],
        "training_light": training["peer"] / training["light"],
        "gradient_difference": difference,
        "training_seconds_a_sample": training,
        "peak_mb_512": {side: peak_memory(side, data) for side in ("peer", "ours")},
        "masks": "buildings-open" if (data / "buildings-open").is_dir() else "drawn",
        "processor": processor(),
        "native_bf16": NATIVE_BF16,
    }


def main() -> None:
    usual_data = Path(__file__).resolve().parents[2] / "shared/data"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", default=usual_data)
    parser.add_argument("--rounds", type=int, default=3, help="batches of masks")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--sampling-only", action="store_true", help="no training or memory")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--memory-of", help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.backends.cudnn.allow_tf32 = False  # fp32 means fp32, for both sides
    if options.memory_of:
        print(own_peak_memory(options.memory_of, options.data))
        return
    keep_freed_memory()  # as every changen command does; the peer gains from it too
    chosen = measure_sampling if options.sampling_only else measure
    results = chosen(options.data, options.rounds, options.compile)
    print(json.dumps(results, indent=None if options.json else 2))


if __name__ == "__main__":
    main()
