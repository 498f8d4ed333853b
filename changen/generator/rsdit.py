"""RS-DiT, the resolution-scalable diffusion transformer (Changen2, section 3.4).

Parameter names are those of the authors' checkpoints, so that these load unchanged.

Stored model folders name this module, so it must not move.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.models.modeling_utils import ModelMixin
from einops import rearrange
from torch import Tensor, nn

from changen.common.errors import require, require_choice
from changen.generator.network.embedders import (
    PatchEmbedder,
    TimeEmbedder,
    dense_embedder,
    strided_embedder,
)
from changen.generator.network.equal_parts import Context, Distinct, pooled_context
from changen.generator.network.layers import (
    Attention,
    DetailHead,
    Linear,
    find_kernel,
    spread_into_holes,
)
from changen.generator.network.look import Cues, Look, LookReader

GLOBAL_EVERY = 4

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {"depth": 6, "width": 192, "heads": 3, "embedder": "strided", "condition_width": 64},
    "S": {"depth": 12, "width": 384, "heads": 6},
    "B": {"depth": 12, "width": 768, "heads": 12},
    "L": {"depth": 24, "width": 1024, "heads": 16},
    "XL": {"depth": 28, "width": 1152, "heads": 16},
}
# The paper's blocks, without the embedder and the wide modulation that are two thirds of its work.
PRESETS |= {
    f"{name}-light": PRESETS[name] | {"embedder": "strided", "condition_width": 128}
    for name in ("S", "B", "L", "XL")
}


def modulate(x: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    return torch.addcmul(shift, F.layer_norm(x, x.shape[-1:], eps=1e-6), 1 + scale)


def gelu(x: Tensor) -> Tensor:
    """The tanh form. On a CPU it is quicker as the sigmoid that it equals."""
    if x.requires_grad or not x.is_cpu or x.dtype != torch.float32:
        return F.gelu(x, approximate="tanh")
    slope = 2 * math.sqrt(2 / math.pi)
    return x.square().mul_(0.044715 * slope).add_(slope).mul_(x).sigmoid_().mul_(x)


class Modulation(nn.Sequential):
    """Per-token shifts, scales and gates. Zero at first, so that a block starts as identity."""

    def __init__(self, condition_width: int, width: int, count: int) -> None:
        linear = Linear(condition_width, count * width)
        nn.init.zeros_(linear.weight)
        nn.init.zeros_(linear.bias)
        super().__init__(nn.Identity(), linear)  # the context has been through the SiLU


class ConvFeedForward(nn.Module):
    """The depthwise convolution is the network's only source of position."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = 4 * width
        self.fc1 = Linear(width, hidden)
        self.dwconv = nn.Conv2d(hidden, hidden, 3, padding=1, groups=hidden, bias=False)
        self.fc2 = Linear(hidden, width)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.dwconv(self.fc1(x).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return self.fc2(gelu(hidden))


class Block(nn.Module):
    def __init__(self, width: int, condition_width: int, heads: int, window: int | None) -> None:
        super().__init__()
        self.attn = Attention(width, heads, window)
        self.mlp = ConvFeedForward(width)
        self.adaLN_modulation = Modulation(condition_width, width, 6)

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return self.modulated(x, context.through(self.adaLN_modulation))

    def compile_fixed_part(self) -> None:
        """Leaves out the modulation, whose shapes differ with the distinct tokens of each mask."""
        compiled = torch.compile(self.modulated, dynamic=False)
        vars(self)["modulated"] = lambda x, modulation: compiled(
            x.contiguous(), modulation.contiguous()
        )

    def modulated(self, x: Tensor, modulation: Tensor) -> Tensor:
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = modulation.chunk(6, dim=-1)
        x = torch.addcmul(x, gate, self.attn(modulate(x, shift, scale)))
        return torch.addcmul(x, mlp_gate, self.mlp(modulate(x, mlp_shift, mlp_scale)))


class FinalLayer(nn.Module):
    def __init__(self, width: int, condition_width: int, outputs: int) -> None:
        super().__init__()
        self.adaLN_modulation = Modulation(condition_width, width, 2)
        self.linear = nn.Linear(width, outputs)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return self.linear(modulate(x, *context.through(self.adaLN_modulation).chunk(2, dim=-1)))


class RSDiT(ModelMixin, ConfigMixin):
    """Predicts noise or velocity for a latent of any size, given a dense condition.

    Args:
        latent_channels: Channels of the codec's latent.
        condition_channels: Channels of the condition, one a class.
        learn_variance: Double the output channels; the second half sets the variance.
        embedder: `dense` is the paper's. `strided` is cheap, and is also added to the tokens.
        condition_width: Width of the time and condition embeddings; `width` by default.
        latent_stride: Pixels along the side of one latent cell.
        takes_guide: After the latent's channels come those of the earlier date, and the share of
            the step in which each cell follows it. A few-step model needs them.
        fills_holes: It takes a guide, and has learned to paint beside the cells that follow it.
            Given the latent alone, it paints all cells.
        detail_width: Above 0, convolutions of this width correct the prediction cell by cell.
        reads_look: It can be told a scene's look, as `look.py` describes it.
        shaded_classes: The channels of the condition whose shading is part of a look.
    """

    _supports_gradient_checkpointing = True

    @register_to_config
    def __init__(
        self,
        latent_channels: int = 4,
        condition_channels: int = 1,
        depth: int = 12,
        width: int = 768,
        heads: int = 12,
        patch: int = 2,
        window: int = 8,
        learn_variance: bool = True,
        embedder: str = "dense",
        condition_width: int | None = None,
        latent_stride: int = 8,
        takes_guide: bool = False,
        fills_holes: bool = False,
        detail_width: int = 0,
        reads_look: bool = False,
        shaded_classes: Sequence[int] = (),
    ) -> None:
        super().__init__()
        require_choice("embedder", embedder, ("dense", "strided"))
        context = condition_width or width
        self.patch, self.fills_holes = patch, fills_holes
        self.gradient_checkpointing = False
        self.reuses_mask_work: bool | None = None  # on the constant regions of a mask
        self.x_embedder = PatchEmbedder(latent_channels, width, patch)
        self.guide_embedder = None
        if takes_guide or fills_holes:
            self.guide_embedder = PatchEmbedder(latent_channels + 1, width, patch)
            for weights in self.guide_embedder.parameters():
                nn.init.zeros_(weights)
        self.t_embedder = TimeEmbedder(context)
        if embedder == "dense":
            self.y_embedder = dense_embedder(condition_channels, context)
            self.y_to_tokens = None
        else:
            self.y_embedder = strided_embedder(condition_channels, context, patch * latent_stride)
            self.y_to_tokens = nn.Linear(context, width)
        self.blocks = nn.ModuleList(
            Block(width, context, heads, window if number % GLOBAL_EVERY else None)
            for number in range(1, depth + 1)
        )
        outputs = patch * patch * latent_channels * (2 if learn_variance else 1)
        self.final_layer = FinalLayer(width, context, outputs)
        self.detail = None
        if detail_width:
            require(not learn_variance, "A detail head goes with the flow objective.")
            self.detail = DetailHead(latent_channels, width, patch, context, detail_width)
        self.look_reader = None
        if reads_look:
            require(fills_holes, "A network that reads looks has to fill holes too.")
            self.look_reader = LookReader(latent_channels, width, patch, context, shaded_classes)

    def use_attention(self, name: str) -> None:
        """Choose the attention kernel: `torch` or `xformers`."""
        kernel = find_kernel(name)
        for module in self.modules():
            if isinstance(module, Attention):
                module.kernel = kernel

    def reuses_on(self, device: torch.device) -> bool:
        """Sparing waits for the device again and again, so by default only a CPU does it."""
        return device.type == "cpu" if self.reuses_mask_work is None else self.reuses_mask_work

    def embed_condition(self, condition: Tensor, latent_size: tuple[int, ...]) -> Tensor:
        """(batch, classes, height, width) to one vector a token. The same at every step."""
        grid = self._grid(latent_size)
        if not (condition.is_cpu and self._may_spare(condition)):
            return self.y_embedder(condition, grid)
        # Image by image, so that rounding does not depend on the rest of the batch.
        found = (self.y_embedder.once_for_equal_parts(one, grid) for one in condition.split(1))
        return torch.cat([one.spread() if isinstance(one, Distinct) else one for one in found])

    def cues(
        self, look: Look | None, condition: Tensor, latent_size: tuple[int, ...]
    ) -> Cues | None:
        if look is None or self.look_reader is None:
            return None
        return self.look_reader(look, condition, latent_size)

    def denoise(
        self,
        latent: Tensor,
        timestep: Tensor,
        embedding: Tensor,
        shared: Context | None = None,
        cues: Cues | None = None,
    ) -> Tensor:
        """One pass, with an embedding from `embed_condition` and timesteps from 0 to 1000.

        `shared`, the embedding's `shared_context`, saves work and leaves the result as it is.
        """
        rows, columns = latent.shape[-2:]
        latent = F.pad(latent, (0, -columns % self.patch, 0, -rows % self.patch))
        latent, x = self._embed(latent)
        if self.y_to_tokens is not None:
            x = x + self.y_to_tokens(embedding)
        time = self.t_embedder(timestep)
        if cues is not None:
            x, time = x + cues.tokens, time + cues.time
        context = (shared or Context((embedding,))).at(time)
        for block in self.blocks:
            if self.gradient_checkpointing and torch.is_grad_enabled():
                x = self._gradient_checkpointing_func(block, x, context)
            else:
                x = block(x, context)
        patches = self.final_layer(x, context)
        output = rearrange(patches, "b y x (h w c) -> b c (y h) (x w)", h=self.patch, w=self.patch)
        if self.detail is not None:
            output = self.detail(output, latent, x, time)
        return output[..., :rows, :columns]

    def forward(
        self, latent: Tensor, timestep: Tensor, condition: Tensor, look: Look | None = None
    ) -> Tensor:
        grid, cues = self._grid(latent.shape[-2:]), self.cues(look, condition, latent.shape[-2:])
        if not self._may_spare(condition):
            return self.denoise(latent, timestep, self.y_embedder(condition, grid), cues=cues)
        found = self.y_embedder.once_for_equal_parts(condition, grid)
        if isinstance(found, Distinct):
            return self.denoise(latent, timestep, found.spread(), pooled_context(found), cues)
        return self.denoise(latent, timestep, found, cues=cues)

    def _embed(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """The latent without any guide, and the tokens."""
        if self.guide_embedder is None:
            return given, self.x_embedder(given)
        channels = self.x_embedder.proj.in_channels
        latent, guide = given[:, :channels], given[:, channels:]
        if self.fills_holes:
            if not guide.shape[1]:
                guide = latent.new_zeros(len(latent), channels + 1, *latent.shape[2:])
            earlier, known = guide[:, :-1], guide[:, -1:]
            latent = latent * (1 - known) + earlier  # a known cell is shown without its noise
            guide = torch.cat([spread_into_holes(earlier, known), known], 1)
        return latent, self.x_embedder(latent) + self.guide_embedder(guide)

    def _grid(self, latent_size: tuple[int, ...]) -> tuple[int, int]:
        rows, columns = (-(-side // self.patch) for side in latent_size)
        return rows, columns

    def _may_spare(self, condition: Tensor) -> bool:
        """The saving depends on the condition's values, which a traced graph cannot follow."""
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        wanted = self.y_to_tokens is None and self.reuses_on(condition.device)
        return wanted and not (traced or condition.requires_grad)


def grown(network: RSDiT, **changes: Any) -> RSDiT:
    """`changes` are arguments of `RSDiT`, and may also switch a part off.

    Further latent channels follow those that it has.
    """
    # Not `from_config`, which takes the default for an argument that was given by position.
    arguments = {key: value for key, value in network.config.items() if not key.startswith("_")}
    larger = RSDiT(**arguments | changes).to(network.device)
    weights, cells = larger.state_dict(), network.patch**2
    for key, old in network.state_dict().items():
        if key not in weights:  # of a part that `changes` switches off
            continue
        if weights[key].shape == old.shape:
            weights[key] = old
        elif key == "x_embedder.proj.weight":
            weights[key] = torch.zeros_like(weights[key])
            weights[key][:, : old.shape[1]] = old
        elif key.startswith("final_layer.linear."):
            by_cell = old.unflatten(0, (cells, -1))
            weights[key].unflatten(0, (cells, -1))[:, : by_cell.shape[1]] = by_cell
    larger.load_state_dict(weights)
    return larger
