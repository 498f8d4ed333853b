"""What a run needs of a generator."""

from typing import Any, Protocol

from numpy.typing import NDArray

Batch = NDArray[Any]


class Painter(Protocol):
    batch_size: int
    usual_readers: int  # threads that it takes to keep it busy
    hardware: str  # for a dry run to name

    def noise(self, seed: int) -> Any:
        """A sample's source of randomness, which `paint` gets back for each of its dates."""

    def paint(
        self,
        guides: Batch | None,
        masks: Batch,
        holes: Batch | None,
        noise: list[Any],
        ratios: list[float] | None,
    ) -> Batch:
        """8-bit RGB images that fit `masks`, and outside `holes` keep to `guides`.

        Each sample's guidance ratio says how closely. Without guides, it paints from nothing.
        """

    def revisit(self, images: Batch, objects: Batch, noise: list[Any]) -> Batch:
        """The same places on another day. A painter that has not learned that returns `images`."""
        return images

    def seconds_an_image(self, masks: Batch, guides: Batch | None) -> tuple[float, Batch]:
        """From as short a trial as will do, with the images that the trial gave."""
