"""A frozen encoder's features of single images, for the detectors that are not trained."""

import numpy as np
import torch
import torch.nn.functional as F

from changen.common.devices import computing_in, pick_device, pick_precision
from changen.common.errors import require
from changen.common.tiles import Image
from changen.detectors.encoders.encoder import SAM, Encoder
from changen.detectors.proposals import Floats

SAM_WINDOWS = 1024, 128  # the tile and overlap that suit its encoder

FINEST_WANTED_STRIDE = 16


class Features:
    def __init__(self, name: str, weights: str, device: str, precision: str) -> None:
        self.device = pick_device(device)
        self.precision = pick_precision(precision, self.device)
        self.encoder = encoder = Encoder(name, weights).freeze().to(self.device)
        fine = [n for n, stride in enumerate(encoder.strides) if stride <= FINEST_WANTED_STRIDE]
        self.level = fine[-1] if fine else 0
        # Tile and overlap. Two windows of 38 patches of DINOv2 span 1,024 px.
        self.windows = SAM_WINDOWS if encoder.name == SAM else (532, 40)

    @torch.inference_mode()
    def __call__(self, image: Image) -> Floats:
        """(rows, columns, width), whose cells cover the image exactly."""
        stride, scale = self.encoder.strides[self.level], 1.0
        if self.encoder.name == SAM:  # at the size at which it proposes masks
            scale = self.encoder.body.input_side / max(image.shape[:2])
        size = [max(2, round(side * scale / stride)) * stride for side in image.shape[:2]]
        pixels = torch.from_numpy(np.ascontiguousarray(image)).to(self.device).permute(2, 0, 1)
        pixels = F.interpolate(pixels[None] / 255, size, mode="bilinear", antialias=True)
        with computing_in(self.precision, self.device):
            cells = self.encoder(pixels)[self.level][0]
        found = cells.permute(1, 2, 0).float().contiguous().cpu().numpy()
        require(bool(np.isfinite(found).all()), "The encoder yields NaN. Try --precision fp32.")
        return found
