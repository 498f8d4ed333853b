"""`changen inspect`: from shards to figures, verdicts and marks."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import torch

from changen.common.errors import require
from changen.common.progress import Advance, progress
from changen.generator.catalog import tuning_advice
from changen.inspection.choice import Choice
from changen.inspection.figures import Distances, Figures, distances_of, figures_of, weigh
from changen.inspection.findings import Findings, Verdict, usual_scores
from changen.inspection.judge import JUDGE_FOLDS, Eyes, Judge, Viewed, leak
from changen.inspection.settings import InspectSettings
from changen.shards.sample import Sample

WORST_SHOWN = 12
PIXELS_AT_ONCE = 8 * 128 * 128
PAINTING_FAULTS = {"later_dates", "absent", "ghosts", "lost", "faint"}


@dataclass(frozen=True)
class Inspection:
    choice: Choice
    findings: Findings
    figures: Figures
    faults: dict[str, str]
    warnings: dict[str, str]
    advice: str | None
    marked: dict[int, tuple[str, ...]]  # the reasons, by the sample's index
    worst: list[Verdict]


def inspect_set(choice: Choice, settings: InspectSettings) -> Inspection:
    """The usual number of samples is held, to fit on. Any further ones only pass through."""
    reference = _open_reference(choice, settings)
    eyes, classes = Eyes(settings.device, settings.precision), len(choice.classes)
    marked = {}
    with progress("sample", choice.count + (reference.count if reference else 0)) as advance:
        samples = _viewed(choice, eyes, advance)
        held = _in_folds(list(islice(samples, choice.usual)))
        real = _in_folds(list(_viewed(reference, eyes, advance, dates=1))) if reference else held
        judge = Judge(real, classes, settings.seed, eyes.device)
        firsts = ((one.sample.masks[0], judge(one)[0]) for one in real)
        usual = {} if choice.has_contours else usual_scores(firsts)
        findings = Findings(choice.classes, choice.has_contours, usual)

        def verdicts() -> Iterator[Verdict]:
            for one in chain(held, samples):
                verdict = findings.add(one.sample, judge(one))
                if verdict.reasons:
                    marked[one.sample.facts["index"]] = verdict.reasons
                yield verdict

        worst = heapq.nlargest(
            WORST_SHOWN, verdicts(), key=lambda one: (bool(one.reasons), one.severity)
        )
        leaked = leak(held, classes, settings.seed, eyes.device)
    distances = _distances(held, real) if reference or choice.has_real_dates else None
    figures = figures_of(findings, distances, leaked)
    faults, warnings = weigh(figures, choice.manifest["settings"]["unchanged_share"])
    advice = _advice(choice.manifest) if PAINTING_FAULTS & {*faults, *warnings} else None
    return Inspection(choice, findings, figures, faults, warnings, advice, marked, worst)


def _open_reference(choice: Choice, settings: InspectSettings) -> Choice | None:
    if settings.reference is None:
        return None
    reference = Choice(settings.reference, min(choice.count, choice.usual))
    require(reference.has_real_dates, f"{reference.folder} is of drawn layouts, with no real date.")
    for what, own, other in (
        ("classes", choice.classes, reference.classes),
        ("size", choice.side, reference.side),
    ):
        require(own == other, f"{reference.folder} has the {what} {other}, and the set has {own}.")
    return reference


def _viewed(
    choice: Choice, eyes: Eyes, advance: Advance, dates: int | None = None
) -> Iterator[Viewed]:
    dates, samples = dates or choice.dates, iter(choice)
    at_once = max(1, PIXELS_AT_ONCE // (dates * choice.side**2))
    while batch := list(islice(samples, at_once * (1 if eyes.device.type == "cpu" else 32))):
        seen = eyes([image for sample in batch for image in sample.images[:dates]])
        for number, sample in enumerate(batch):
            yield Viewed(sample, seen[number * dates :][:dates], sample.facts["source"])
        advance(len(batch))


def _in_folds(viewed: list[Viewed]) -> list[Viewed]:
    """With too few scenes for the folds, blocks of a scene stand in; failing that, samples."""
    for name in (lambda one: one.facts["source"], _block, lambda one: str(one.facts["index"])):
        if len({name(one.sample) for one in viewed}) >= JUDGE_FOLDS:
            break
    return [one._replace(scene=name(one.sample)) for one in viewed]


def _block(sample: Sample) -> str:
    x, y, *_ = sample.facts["window"]
    side = 2 * len(sample.images[0])
    return f"{sample.facts['source']} {x // side} {y // side}"


def _distances(held: Iterable[Viewed], real: Iterable[Viewed]) -> Distances:
    later = torch.stack([one.dates[1].vector for one in held])
    return distances_of(later.numpy(), torch.stack([one.dates[0].vector for one in real]).numpy())


def _advice(manifest: dict[str, Any]) -> str | None:
    model, source = manifest["model"]["name"], manifest["source"]
    if model is None or source["kind"] == "layouts":
        return None
    advice = tuning_advice(source["name"], model)
    return f"The model paints this source poorly, and tuning on it may help. {advice}"
