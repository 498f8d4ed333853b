"""The hub's weights that the bundled detector was trained over, by revision and checksum."""

from pathlib import Path
from typing import NamedTuple

from changen.common.errors import ChangenError, first_line, require
from changen.common.files.storage import sha256_of

FILE_NAME = "model.safetensors"


class Pin(NamedTuple):
    repository: str
    revision: str
    sha256: str


PINS = {
    "dinov2-small": Pin(
        "facebook/dinov2-small",
        "ed25f3a31f01632728cabb09d1542f84ab7b0056",
        "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    ),
    "resnet18": Pin(
        "timm/resnet18.a1_in1k",
        "491b427b45c94c7fb0e78b5474cc919aff584bbf",
        "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    ),
}


def pinned_weights(name: str, mend: bool = False) -> Path:
    """A sound copy in the cache needs no network. With `mend`, another is downloaded anew."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    repository, revision, sha256 = PINS[name]
    cached = [
        try_to_load_from_cache(repository, FILE_NAME, revision=one) for one in (revision, None)
    ]
    for path in (Path(one) for one in cached if isinstance(one, str)):
        if sha256_of(path) == sha256:
            return path
    try:
        path = Path(hf_hub_download(repository, FILE_NAME, revision=revision, force_download=mend))
    except Exception as error:  # the hub client's errors share no base class
        raise not_fetched(name, error) from error
    require(
        sha256_of(path) == sha256,
        f"{path} is damaged, or not the published {repository}. 'changen fetch' replaces it.",
    )
    return path


def not_fetched(name: str, error: Exception) -> ChangenError:
    flags = "" if name in PINS else f" --encoder {name}"
    return ChangenError(
        f"The encoder '{name}' cannot be loaded from the hub or its cache: {first_line(error)}\n"
        f"Without a network, run 'changen fetch{flags}' on a machine that has one, and share or "
        "copy its Hugging Face cache, which HF_HOME names."
    )
