"""The commands. Each is a function of the API, two examples, and a way to print its result."""

import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import typer
from rich.filesize import decimal

from changen.api import detecting, learning, machine, making, sets
from changen.api.job import Written
from changen.cli.console import as_text, say
from changen.common.progress import counted
from changen.evaluation.scores import Scores

FAULTY = 1  # the exit code of a command that finds a fault in what it checks
DURATIONS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
PRINTED_SERIES = 20


class Command(NamedTuple):
    job: Any
    show: Callable[..., None]
    examples: tuple[str, str]
    has_json: bool = False  # whether `show` takes `as_json`
    needs: tuple[str, ...] = ()  # one of these, unless the result is printed as JSON
    for_json: tuple[str, ...] = ()  # the switches that --json turns on


def show_path(made: Written) -> None:
    print(made.out)


def show_training(made: learning.TrainingResult) -> None:
    if made.is_main_process:
        print(f"{counted(made.steps, 'step')} trained: {made.out}")


def print_columns(table: Iterable[Iterable[str]]) -> None:
    rows = [[as_text(cell).replace("\n", "\\n") for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_table(lines: dict[str, Any], width: int) -> None:
    for name, value in lines.items():
        print(f"{name + ':':{width}}{value}")


def show_synthesis(made: making.SynthesisResult) -> None:
    if plan := made.forecast:
        unit, length = next((one for one in DURATIONS if plan.seconds >= 2 * one[1]), DURATIONS[-1])
        lines = {
            "source": plan.source,
            "images": f"{plan.images:,} ({len(made.skipped):,} left out)" if plan.images else "0",
            "model": plan.model,
            "recipe": plan.recipe or "as the set was begun",
            "events": ", ".join(plan.events) or "none",
            "samples": f"{made.wanted:,} of {plan.frames} dates at {plan.size} px "
            f"({plan.lacking:,} still to make)",
            "shards": f"{plan.shards:,} in {made.out}",
            "disk": f"about {decimal(plan.size_bytes)}",
            "time": f"about {plan.seconds / length:,.1f} {unit} ({plan.basis})",
        }
        if plan.upload_rate:
            lines["upload"] = f"{decimal(round(plan.upload_rate))} a second, or it takes longer"
        print_table(lines, 9)
        return
    if made.skipped:
        say(f"Files skipped: {len(made.skipped):,}. manifest.json lists them with the causes.")
    done = counted(made.wanted, "sample")
    done = done if made.complete else f"{made.samples:,} of {done}"
    print(f"{done} in {counted(made.shards, 'shard')}: {made.out}")


def show_segments(made: making.SegmentResult) -> None:
    print(
        f"{counted(made.segmented, 'block')} segmented, {made.already_cached:,} already cached, "
        f"{counted(len(made.skipped), 'image')} skipped: {made.cache}"
    )


def show_cleaning(made: making.CleaningResult) -> None:
    if made.skipped:
        say(f"Files skipped: {len(made.skipped):,}. cleaning.json lists them with the causes.")
    counts = ", ".join(f"{count:,} {name}" for name, count in made.counts.items())
    print(f"{counted(made.scenes, 'scene')} ({counts}): {made.out}")


def show_verdict(found: sets.VerifyResult, as_json: bool) -> None:
    for name, fault in found.faults.items():
        say(f"{found.folder / name} {fault}.")
    again = "repeat the 'changen synth' command that made the set"
    if found.rebuild:
        numbers = ",".join(map(str, found.rebuild))
        say(f"To rebuild only what is bad, {again} with: --rebuild {numbers}")
    if found.has_gaps:
        say(f"To fill the gaps, {again}.")
    statistics = found.statistics
    if as_json:
        verdict = {"ok": found.ok, "sound_shards": found.sound_shards, "faults": found.faults}
        print(json.dumps(verdict | statistics))
    else:
        print(f"sound shards:    {found.sound_shards:,} of {found.shards:,}")
        if statistics:
            print(f"samples:         {statistics['samples']:,}")
            print(f"without change:  {statistics['without_change']:,}")
            print(f"changed share:   {statistics['changed_share']:.2%}")
            for name, share in statistics["transitions"].items():
                print(f"transition:      {name}, {share:.2%} of the change")
            for name, one in statistics.get("mix", {}).items():
                print(f"mix:             {name}, {one['asked']:.1%} asked, {one['made']:.1%} made")
    if not found.ok:
        raise typer.Exit(FAULTY)


def show_inspection(found: sets.InspectResult, as_json: bool) -> None:
    from changen.inspection.wording import class_table, summary

    for kind, findings in (("Fault", found.faults), ("Warning", found.warnings)):
        for finding in findings.values():
            say(f"{kind}: {finding}")
    if found.advice:
        say(found.advice)
    if as_json:
        print(json.dumps(found.as_dict()))
    else:
        lines = summary(found.figures, len(found.marked)).items()
        print_columns([("figure", "value", "good"), *((name, *rest) for name, rest in lines)])
        for columns in (slice(1, 3), slice(3, None)):  # in two, to fit a terminal
            print()
            print_columns((row[0], *row[columns]) for row in class_table(found.figures))
        print()
        print(f"{'Fit' if found.ok else 'Unfit'} to train on: {found.page}")
        say(found.next_step)
    if not found.ok:
        raise typer.Exit(FAULTY)


def show_export(made: sets.ExportResult) -> None:
    counts = (counted(count, f"{split} pair") for split, count in made.pairs.items())
    print(f"{', '.join(counts)}: {made.out}")


def show_scores(scores: Scores, as_json: bool) -> None:
    values = scores.as_dict()
    if as_json:
        print(json.dumps(values))
        return
    if scores.class_map:
        values["class_map"] = ", ".join(f"{a} as {b}" for a, b in scores.class_map.items())
    if scores.grade_f1:
        values["grade_f1"] = ", ".join(f"{name} {f1:.4f}" for name, f1 in scores.grade_f1.items())
    print_table(
        {key: f"{one:.4f}" if isinstance(one, float) else one for key, one in values.items()},
        max(15, *(len(key) + 2 for key in values)),
    )


def show_change(found: detecting.DetectResult, as_json: bool) -> None:
    figures, files = found.figures, {role: str(path) for role, path in found.files.items()}
    if as_json:
        print(json.dumps(figures | {"files": files}))
    elif found.remaining:
        print(f"This part is done. Blocks left to other parts: {found.remaining:,}.")
    else:
        print(f"{found.changed_share:.2%} changed: {', '.join(files.values())}")
        if "kinds" in figures:
            _show_totals(figures, with_zones="zones" in figures and "report" not in files)


def _show_totals(figures: dict[str, Any], with_zones: bool) -> None:
    from changen.mapping.report.tables import Unit, kind_names, zone_table

    unit, names, kinds = Unit.of(figures), kind_names(figures), figures["kinds"]
    counts = {kind: total["count"] for kind, total in kinds.items()}
    if figures["land_cover"]:
        counts = {}
        print("; ".join(f"{names[kind]}: {unit(total['area'])}" for kind, total in kinds.items()))
    for title, each in (
        ("Changes", counts),
        ("Review", figures.get("review")),
        ("Footprints", figures.get("footprints")),
    ):
        if each:
            print(f"{title}: {', '.join(f'{count:,} {name}' for name, count in each.items())}")
    if with_zones:
        (first, *headings), rows, sums = zone_table(figures)
        first += f" ({figures['zone_field']})" if figures["zone_field"] else ""
        print_columns([[first, *headings], *([row.name, *row.cells] for row in rows + sums)])


def show_labelled(made: detecting.PseudoLabelResult) -> None:
    print(f"{counted(made.pairs, 'pair')} model-labelled: {made.out}")


def show_ranking(ranking: learning.RankingResult) -> None:
    if not ranking.series:
        return
    table = [ranking.series[0]._fields, *(one.cells() for one in ranking.series[:PRINTED_SERIES])]
    print_columns(table)
    say(f"All {len(ranking.series):,} series, their patches and a plot: {ranking.out}")


def show_fetched(found: machine.FetchResult) -> None:
    print(f"{', '.join(found.encoders)}: {found.cache}")


def show_diagnosis(found: machine.Diagnosis, as_json: bool) -> None:
    if not found.is_main_process:
        # It does not exit with an error, as the launcher would then end the first rank's report.
        if not found.ok:
            say(found.report)
        return
    print(json.dumps(found.as_dict()) if as_json else as_text(found.report))
    if not found.ok:
        raise typer.Exit(FAULTY)


# As `changen --help` lists them.
GROUPS = {
    "Make pairs": {
        "synth": Command(
            making.synthesize,
            show_synthesis,
            ("--source my-tiles --n 1k --out pairs", "--source fmow --n 1.2M --dry-run"),
        ),
        "segment": Command(
            making.segment,
            show_segments,
            ("--source my-images", "--source fmow --segmenter sam --n 1.2M --part 3/64"),
        ),
        "clean-masks": Command(
            making.clean_masks,
            show_cleaning,
            (
                "--source my-tiles --out cleaned",
                "--source spacenet --gsd 0.6 --relabel --out clean",
            ),
        ),
    },
    "Check and export a set": {
        "preview": Command(sets.preview, show_path, ("pairs", "pairs --n 16 --out sheet.jpg")),
        "verify": Command(
            sets.verify, show_verdict, ("pairs", "pairs --quick --json"), has_json=True
        ),
        "inspect": Command(
            sets.inspect,
            show_inspection,
            ("pairs", "pairs --n 15k --out judged/pairs.html --json"),
            has_json=True,
        ),
        "export": Command(
            sets.export,
            show_export,
            ("pairs --out levir-like --val-share 0.1", "pairs --out second-like --layout second"),
        ),
    },
    "Detect change": {
        "detect": Command(
            detecting.detect,
            show_change,
            (
                "2019.tif 2024.tif --out change.tif",
                "2019/ 2024/ --out change.gpkg --footprints old.gpkg --report report.html",
            ),
            has_json=True,
            needs=("out", "report"),
            for_json=("count",),
        ),
        "train-detector": Command(
            learning.train_detector,
            show_training,
            (
                "--data pairs --out runs/detector",
                "--data report.review.json --init buildings --out runs/tuned",
            ),
        ),
        "eval": Command(
            detecting.evaluate,
            show_scores,
            ("--detector runs/detector --data LEVIR-CD", "--detector cva --data WHU-CD --json"),
            has_json=True,
        ),
        "pseudo-label": Command(
            detecting.pseudo_label,
            show_labelled,
            (
                "--data my-pairs --out labelled",
                "--data my-pairs --detector runs/detector --out labelled",
            ),
        ),
        "export-detector": Command(
            detecting.export_detector,
            show_path,
            ("buildings --out buildings.onnx", "runs/detector --format timm --out backbone"),
        ),
        "rank-series": Command(
            learning.rank_series,
            show_ranking,
            ("places --out ranking", "more-places --model ranking --out more"),
        ),
    },
    "Train a generator": {
        "train": Command(
            learning.train_generator,
            show_training,
            (
                "--source my-tiles --init buildings --steps 2000 --out runs/mine",
                "--config configs/paper.yaml --source xview2 --out runs/s1",
            ),
        ),
        "train-codec": Command(
            learning.train_codec,
            show_training,
            (
                "--model runs/mine --source my-tiles --out runs/sharper",
                "--model runs/s1 --source xview2 --size 256 --steps 50k --out runs/s1-quick",
            ),
        ),
        "distill": Command(
            learning.distill,
            show_training,
            (
                "--model buildings --out runs/quick",
                "--model runs/s1 --source xview2 --size 256 --student-steps 4 --out runs/s1-quick",
            ),
        ),
        "convert": Command(
            learning.convert,
            show_path,
            ("rsdit.pt --out models/s1", "rsdit.pt --classes openearthmap --out models/s9"),
        ),
    },
    "Prepare a machine": {
        "doctor": Command(
            machine.doctor, show_diagnosis, ("", "--only timings --preset XL --seconds 600"), True
        ),
        "fetch": Command(machine.fetch, show_fetched, ("", "--encoder sam --encoder resnet50")),
    },
}
COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}
