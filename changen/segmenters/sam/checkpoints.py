"""Finds SAM's weights by hub id, folder or file, and tells their family without loading them."""

import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from changen.common.errors import ChangenError, first_line, require
from changen.common.files.hub import HUB_ID
from changen.common.files.storage import sha256_of

# It takes a third of SAM ViT-B's time, and found no fewer buildings on the tuning scenes.
DEFAULT_SAM = "facebook/sam2.1-hiera-tiny"
CONFIG_NAME = "config.json"
WEIGHT_NAMES = ("model.safetensors", "pytorch_model.bin")
FILE_SUFFIXES = (".pt", ".pth", ".bin", ".ckpt", ".safetensors")
SAM2_ONLY_KEYS = (b"image_encoder.trunk.", b"vision_encoder.backbone.")
LONGEST_HEADER = 2**24


@dataclass(frozen=True)
class Checkpoint:
    name: str  # a hub id or an absolute path, by which a model folder finds it again
    weights: Path

    @property
    def config(self) -> Path | None:
        """transformers' description of the network, where the weights lie in its folder."""
        beside = self.weights.with_name(CONFIG_NAME)
        return beside if self.weights.name in WEIGHT_NAMES and beside.is_file() else None

    @cached_property
    def sha256(self) -> str:
        return sha256_of(self.weights)

    @cached_property
    def is_sam2(self) -> bool:
        return self.mentions(*SAM2_ONLY_KEYS)

    def mentions(self, *keys: bytes) -> bool:
        """Both file formats start with the names of their tensors. Nothing is unpickled."""
        with self.weights.open("rb") as file:
            names = file.read(LONGEST_HEADER)
        if names.startswith(b"PK"):
            with suppress(zipfile.BadZipFile), zipfile.ZipFile(self.weights) as archive:
                for member in (one for one in archive.namelist() if one.endswith("data.pkl")):
                    names = archive.open(member).read(LONGEST_HEADER)
        return any(key in names for key in keys)


def names_a_sam(name: str) -> bool:
    """Whether the name of an encoder is a SAM checkpoint, and not one of timm's models."""
    if HUB_ID.fullmatch(name) and "sam" in name.partition("/")[2].lower():
        return True
    is_path = "/" in name or "\\" in name or name.lower().endswith(FILE_SUFFIXES)
    return is_path and Path(name).expanduser().exists()


def find_checkpoint(name: str | Path | None) -> Checkpoint:
    name = str(name or DEFAULT_SAM)
    path = Path(name).expanduser()
    if path.exists():
        return Checkpoint(str(path.resolve()), path if path.is_file() else _weights_in(path))
    # weights/typo.pth is a mistyped path, not something to ask the hub for.
    is_hub_id = HUB_ID.fullmatch(name) and path.suffix.lower() not in FILE_SUFFIXES
    require(
        bool(is_hub_id),
        f"The SAM checkpoint {name} does not exist. Give a file, a folder, or a hub id such as "
        f"{DEFAULT_SAM}.",
    )
    return Checkpoint(name, _download(name))


def _weights_in(folder: Path) -> Path:
    found = [path for name in WEIGHT_NAMES if (path := folder / name).is_file()][:1]
    found = found or sorted(path for path in folder.iterdir() if path.suffix in FILE_SUFFIXES)
    require(bool(found), f"{folder} holds no weights of SAM, such as {WEIGHT_NAMES[0]}.")
    require(len(found) == 1, f"{folder} holds several weight files. Name one, such as {found[0]}.")
    return found[0]


def _download(name: str) -> Path:
    """A cached copy is used as it is, so that a run's ranks all have the same weights."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    def fetch(file: str) -> Path:
        cached = try_to_load_from_cache(name, file)
        return Path(cached if isinstance(cached, str) else hf_hub_download(name, file))

    try:
        fetch(CONFIG_NAME)
        return fetch(WEIGHT_NAMES[0])
    except Exception as error:  # the hub client's errors share no base class
        raise ChangenError(
            f"SAM '{name}' is no file or folder, is not cached, and the Hugging Face hub does not "
            f"give it: {first_line(error)}\nWithout a connection, run 'changen fetch "
            f"--encoder {name}' on another machine and copy its cache, or run 'hf download "
            f"{name} --local-dir DIR' there and name that folder instead."
        ) from error
