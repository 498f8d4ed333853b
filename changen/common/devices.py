"""Which device and precision to compute with."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch

from changen.common.errors import ChangenError, first_line

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}

# PyTorch's switches hold for the whole process, and several threads may compute at once.
_SWITCHING = threading.Lock()
_exact_blocks: list[tuple[str, str]] = []  # for each, cuDNN's precisions from before the first
_asks_for_tf32 = ContextVar("asks_for_tf32", default=False)


def pick_device(name: str = "auto") -> torch.device:
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ChangenError(f"The device '{name}' cannot be used: {first_line(error)}") from error


def pick_precision(name: str, device: torch.device) -> str:
    """`auto` is bf16 where the hardware computes it natively, as emulation is slower than fp32."""
    if name != "auto":
        return name
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        probe = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
        native = device.type == "cpu" and probe()
    return "bf16" if native else "fp32"


@contextmanager
def computing_in(precision: str, device: torch.device) -> Iterator[None]:
    """Autocast to that precision. For fp32, any autocast of the caller's is switched off."""
    dtype = DTYPES.get(precision, torch.float32)
    reduced = dtype != torch.float32
    with ExitStack() as modes:
        if torch.amp.is_autocast_available(device.type):
            modes.enter_context(torch.autocast(device.type, dtype if reduced else None, reduced))
        if precision == "fp32":
            modes.enter_context(exact_convolutions(device))
        yield


def autocasts_to_bf16(device: torch.device) -> bool:
    return (
        torch.amp.is_autocast_available(device.type)
        and torch.is_autocast_enabled(device.type)
        and torch.get_autocast_dtype(device.type) == torch.bfloat16
    )


@contextmanager
def exact_convolutions(device: torch.device) -> Iterator[None]:
    """Left to itself, cuDNN convolves fp32 as tf32. Within `tf32_products` it still may."""
    if device.type != "cuda" or _asks_for_tf32.get():
        yield
        return
    cudnn: Any = torch.backends.cudnn
    with _SWITCHING:
        usual = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
        _exact_blocks.append(_exact_blocks[0] if _exact_blocks else usual)
        cudnn.allow_tf32 = False  # this sets the older switch too, which the compiler reads
        cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        with _SWITCHING:
            usual = _exact_blocks.pop()
            if not _exact_blocks:
                cudnn.allow_tf32 = "tf32" in usual
                cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = usual


@contextmanager
def tf32_products() -> Iterator[None]:
    """By `allow_tf32`, which sets both of PyTorch's switches.

    The compiler of torch 2.9 and 2.10 reads that older one, which is an error where they differ.
    """
    matmul = torch.backends.cuda.matmul
    newer, older = matmul.fp32_precision, "highest"
    with suppress(RuntimeError):  # the caller has set the newer one alone
        older = torch.get_float32_matmul_precision()
    if older == "highest" or newer != "tf32":
        matmul.allow_tf32 = True
    asking = _asks_for_tf32.set(True)
    try:
        yield
    finally:
        _asks_for_tf32.reset(asking)
        if older == "highest":
            matmul.allow_tf32 = False
        matmul.fp32_precision = newer
