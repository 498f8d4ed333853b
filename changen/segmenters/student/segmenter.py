"""The default segmenter. Its weights ship with the package."""

from pathlib import Path
from typing import Any

import numpy as np

from changen.common.tiles import Image, Instances
from changen.segmenters.loaded import Loaded
from changen.segmenters.student.grouping import group

WEIGHTS_NAME = "student.safetensors"
BUNDLED_WEIGHTS = Path(__file__).parents[2] / "models" / "student" / WEIGHTS_NAME


class StudentSegmenter:
    block = 512

    def __init__(self, device: str = "auto", weights: Path = BUNDLED_WEIGHTS) -> None:
        self.weights, self._network = weights, Loaded(self._load, device)
        # Models are trained on these contours: other weights or grouping need another version.
        self.record: dict[str, Any] = {"name": "student", "version": 1}

    def __call__(self, image: Image) -> Instances:
        return group(self.fields(image))

    def fields(self, image: Image) -> np.ndarray:
        """The network's seven outputs at the image's own size, as shares and pixels."""
        import torch
        import torch.nn.functional as F

        from changen.segmenters.student.network import COARSEST, STRIDE

        network, (height, width) = self._network(), image.shape[:2]
        margins = [(0, -height % COARSEST), (0, -width % COARSEST), (0, 0)]
        pixels = torch.from_numpy(np.pad(image, margins, "edge"))
        with torch.inference_mode():
            *logits, reach = network(pixels[None].to(network.head.weight.device))
            fields = torch.cat([torch.cat(logits, 1).sigmoid(), reach * STRIDE], 1)
            fields = F.interpolate(fields, scale_factor=float(STRIDE), mode="bilinear")
        return fields[0, :, :height, :width].contiguous().cpu().numpy()

    def _load(self, device: Any) -> Any:
        import torch
        from safetensors.torch import load_file

        from changen.segmenters.student.network import StudentNetwork

        with torch.device("meta"):  # so that the caller's random state is left alone
            network = StudentNetwork()
        network.load_state_dict(load_file(self.weights), assign=True)
        return network.float().to(device).eval()
