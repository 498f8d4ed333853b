"""Which device and precision to compute with."""

import torch

from changen.common.errors import ChangenError

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def pick_device(name: str = "auto") -> torch.device:
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ChangenError(
            f"The device '{name}' cannot be used: {str(error).splitlines()[0]}"
        ) from error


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
