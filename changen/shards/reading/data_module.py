"""Shards as a Lightning data module."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.utils.data import DataLoader

from changen.common.errors import require, require_extra
from changen.shards.reading.loader import ShardDataset, load_shards, torchgeo_batch
from changen.shards.reading.locations import Location, Shard
from changen.shards.reading.scenes import split_by_scene

if TYPE_CHECKING or find_spec("lightning"):
    from lightning.pytorch import LightningDataModule
else:  # `from changen import *` must work without it
    LightningDataModule = object

Batch = dict[str, Tensor]


class ShardDataModule(LightningDataModule):
    """Gives torchgeo's batches, with `image` from 0 to 1, and validates on scenes of its own.

    Over all ranks and workers an epoch holds each sample once, in a new order.

    Args:
        location: As for `load_shards`.
        batch_size: The samples in a batch of each process.
        val_share: The share of the source images that are held out with all their samples. They
            are those that `changen export` would hold out. With 0 there is no validation.
        augment: Is given each training batch on its device, and returns another.
        ignored_as: As for `torchgeo_batch`.
        leave_out: As for `load_shards`.
    """

    def __init__(
        self,
        location: Location,
        batch_size: int = 16,
        num_workers: int = 0,
        *,
        val_share: float = 0.1,
        augment: Callable[[Batch], Batch] | None = None,
        ignored_as: int = 0,
        seed: int = 0,
        leave_out: Location = (),
    ) -> None:
        require_extra("lightning", "ShardDataModule", "lightning")
        require(0 <= val_share < 1, f"val_share must be at least 0 and below 1, not {val_share}.")
        super().__init__()
        self.location, self.leave_out, self.val_share = location, leave_out, val_share
        self.batch_size, self.num_workers, self.seed = batch_size, num_workers, seed
        self.augment, self.ignored_as = augment, ignored_as
        self.train_dataset: ShardDataset | None = None
        self.val_dataset: ShardDataset | None = None

    def prepare_data(self) -> None:
        """One process reads which scene each sample shows, and the others find that cached."""
        self._split(self._whole())

    def setup(self, stage: str | None = None) -> None:
        whole, trainer = self._whole(), self.trainer
        ranks = (trainer.global_rank, trainer.world_size) if trainer else (whole.rank, whole.ranks)
        train, val = self._split(whole)
        self.train_dataset = ShardDataset(train, whole.buffer, self.seed, True, *ranks)
        self.val_dataset = ShardDataset(val, 0, self.seed, True, *ranks) if val else None

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.train_dataset is not None, "setup() comes first."
        return _Loader(self.train_dataset, self)

    def val_dataloader(self) -> Any:
        return [] if self.val_dataset is None else _Loader(self.val_dataset, self)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """torchgeo's own data modules scale and augment here too."""
        batch = batch | {"image": batch["image"] / 255}
        is_training = self.trainer is not None and self.trainer.training
        return self.augment(batch) if self.augment and is_training else batch

    def _whole(self) -> ShardDataset:
        return load_shards(self.location, shuffle=True, seed=self.seed, leave_out=self.leave_out)

    def _split(self, whole: ShardDataset) -> tuple[list[Shard], list[Shard]]:
        return (
            split_by_scene(whole.shards, self.val_share) if self.val_share else (whole.shards, [])
        )


class _Loader(DataLoader[Any]):
    def __init__(self, samples: ShardDataset, module: ShardDataModule) -> None:
        collate = partial(torchgeo_batch, ignored_as=module.ignored_as)
        trainer = module.trainer
        super().__init__(
            samples,
            module.batch_size,
            num_workers=module.num_workers,
            collate_fn=collate,
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )
        self._samples, self._trainer = samples, trainer

    def __len__(self) -> int:
        """Each worker ends on a short batch. Lightning stops at this count, so it must be exact."""
        assert self.batch_size
        shares = self._samples.worker_shares(max(1, self.num_workers))
        return sum(-(-len(share) // self.batch_size) for share in shares)

    def __iter__(self) -> Any:
        if self._trainer is not None:  # Lightning tells the epoch to samplers alone
            self._samples.set_epoch(self._trainer.current_epoch)
        return super().__iter__()
