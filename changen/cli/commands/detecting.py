"""Commands that train, run and export a detector, or rank series."""

import json
from typing import Any

from changen.api import detecting, learning
from changen.cli.commands.command import (
    Command,
    print_columns,
    print_table,
    show_path,
    show_training,
)
from changen.cli.console import say
from changen.common.progress import counted
from changen.evaluation.scores import Scores

PRINTED_SERIES = 20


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


COMMANDS = {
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
}
