"""The masks of every date of a sample. No model takes part, so they never depend on hardware."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from changen.common.randomness import stream
from changen.common.tiles import Image, Mask, Tile
from changen.events.contours import erase_objects
from changen.events.outcome import Outcome
from changen.events.redevelopment import Guide, redevelop
from changen.events.roles import object_classes
from changen.events.simulator import EventSimulator
from changen.imagery.drawn_masks import DrawnMasks, draw_mask
from changen.imagery.tiling import TileReader
from changen.shards.sample import Sample
from changen.synthesis.plan import Plan

EXAMPLE_SIDE, EXAMPLES_WANTED, EXAMPLES_TRIED = 256, 32, 128


@dataclass(frozen=True)
class Storyline:
    index: int
    tile: Tile
    outcomes: list[Outcome]  # one for each date after the first
    guide: Guide | None = None  # of a redeveloped pair

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "index": self.index,
            "source": self.tile.source,
            "window": list(self.tile.window),
            "conversion": self.tile.conversion,
            "changed_share": float(np.mean([outcome.change == 1 for outcome in self.outcomes])),
            "created": sum(outcome.created for outcome in self.outcomes),
            "removed": sum(outcome.removed for outcome in self.outcomes),
            "edited": sum(outcome.edited for outcome in self.outcomes),
        }

    def sample(self, images: list[Image]) -> Sample:
        masks = [self.tile.mask, *(outcome.mask for outcome in self.outcomes)]
        return Sample(images, masks, [outcome.change for outcome in self.outcomes], self.facts)


class Storyteller:
    def __init__(self, plan: Plan, reader: TileReader | DrawnMasks) -> None:
        self.seed, self.frames = plan.settings.seed, plan.settings.frames
        self.salience: float = plan.settled["salience"]
        self.redevelopment: float = plan.settled["redevelopment"]
        examples = _example_masks(plan, reader) if "create" in plan.events else []
        self.simulate = EventSimulator(
            plan.classes,
            plan.events,
            plan.transitions,
            examples,
            plan.settled["removal_limit"],
            plan.settled["creation_weight"],
        )

    def needs_donor(self, index: int) -> bool:
        return stream(self.seed, "redevelopment", index).random() < self.redevelopment

    def __call__(self, index: int, tile: Tile, donor: Tile | None = None) -> Storyline:
        generator = stream(self.seed, "events", index)
        mask, instances, outcomes = tile.mask, tile.instances, []
        for _ in range(self.frames - 1):
            if instances is None:
                outcome = self.simulate(mask, generator, tile.mask)
            else:
                outcome, instances = erase_objects(
                    mask, instances, generator, tile.image, self.salience
                )
            outcomes.append(outcome)
            mask = outcome.mask
        if donor is None:
            return Storyline(index, tile, outcomes)
        adopts = "create" in self.simulate.events
        outcome, guide = redevelop(tile, outcomes[0], donor, adopts, generator)
        return Storyline(index, tile, [outcome], guide)


def _example_masks(plan: Plan, reader: TileReader | DrawnMasks) -> list[Mask]:
    """Masks from all over the source whose objects can be copied; drawn ones if it has none."""
    objects, seed, masks = object_classes(plan.classes), plan.settings.seed, []
    if isinstance(reader, TileReader):
        # A scene is decoded only once for this, so a small source gives one large tile a scene.
        scenes = min(EXAMPLES_TRIED, len(reader.source.scenes))
        side = EXAMPLE_SIDE * (1 if scenes >= EXAMPLES_WANTED else 4)
        for index in range(scenes):
            mask = reader.draw(
                reader.scene_number(index), stream(seed, "example", index), side
            ).mask
            if np.isin(mask, objects).any():
                masks.append(mask)
            if len(masks) == EXAMPLES_WANTED:
                break
    if masks or not objects:
        return masks
    drawn = (draw_mask(EXAMPLE_SIDE, stream(seed, "example", index)) for index in range(8))
    return [mask * np.uint8(objects[0]) for mask in drawn]
