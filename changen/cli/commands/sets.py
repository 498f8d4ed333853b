"""Commands that read a finished set."""

import json

import typer

from changen.api import sets
from changen.cli.commands.command import FAULTY, Command, print_columns, print_table, show_path
from changen.cli.console import say
from changen.common.progress import counted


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
        print_table(summary(found.figures, len(found.marked)), 26)
        print_columns(class_table(found.figures))
        print(f"{'Fit' if found.ok else 'Unfit'} to train on: {found.page}")
    if not found.ok:
        raise typer.Exit(FAULTY)


def show_export(made: sets.ExportResult) -> None:
    counts = (counted(count, f"{split} pair") for split, count in made.pairs.items())
    print(f"{', '.join(counts)}: {made.out}")


COMMANDS = {
    "preview": Command(sets.preview, show_path, ("pairs", "pairs --n 16 --out sheet.jpg")),
    "verify": Command(sets.verify, show_verdict, ("pairs", "pairs --quick --json"), has_json=True),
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
}
