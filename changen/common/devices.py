"""Which device and precision to compute with."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from changen.common.errors import ChangenError, first_line

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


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


def computing_in(precision: str, device: torch.device) -> AbstractContextManager[Any]:
    """Autocast to that precision. For fp32, any autocast of the caller's is switched off."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    dtype = DTYPES.get(precision, torch.float32)
    reduced = dtype != torch.float32
    return torch.autocast(device.type, dtype if reduced else None, enabled=reduced)


def autocasts_to_bf16(device: torch.device) -> bool:
    return (
        torch.amp.is_autocast_available(device.type)
        and torch.is_autocast_enabled(device.type)
        and torch.get_autocast_dtype(device.type) == torch.bfloat16
    )


@contextmanager
def tf32_products() -> Iterator[None]:
    """Not by `allow_tf32`, which raises an error once a caller has set `fp32_precision`."""
    matmul = torch.backends.cuda.matmul
    usual, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = usual
