"""`changen verify`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from changen.cli.console import progress, say

FAULTY = 1


def verify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of shards.")],
    quick: Annotated[bool, typer.Option("--quick", help="Check sums and gaps alone.")] = False,
    allow_missing: Annotated[
        bool,
        typer.Option("--allow-missing", help="Pass over finished shards that were moved away."),
    ] = False,
    workers: Annotated[int, typer.Option(min=1, metavar="N", help="Threads.")] = min(
        8, os.cpu_count() or 1
    ),
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check every shard and label, and print the set's statistics. A fault gives exit code 1."""
    from changen.shards.manifest import read_manifest, shard_count
    from changen.shards.verify import MISSING, NOT_MADE, verify_set

    total = shard_count(read_manifest(folder)["settings"])
    with progress("shards", total) as advance:
        report = verify_set(folder, not quick, workers, advance)
    faults = {
        name: why for name, why in report.faults.items() if why != MISSING or not allow_missing
    }
    faults |= dict.fromkeys(report.strays, "is no part of this set; move it away")
    statistics = {} if quick else report.statistics()
    sound = total - len(report.faults)
    for name, fault in faults.items():
        say(f"{folder / name} {fault}.")
    again = "repeat the 'changen synth' command that made the set"
    if bad := [name for name in report.faults if faults.get(name, NOT_MADE) != NOT_MADE]:
        numbers = ",".join(str(int(name[:-4])) for name in bad)
        say(f"To rebuild only what is bad, {again} with: --rebuild {numbers}")
    if NOT_MADE in faults.values():
        say(f"To fill the gaps, {again}.")
    if as_json:
        print(json.dumps({"ok": not faults, "sound_shards": sound, "faults": faults} | statistics))
    else:
        print(f"sound shards:    {sound:,} of {total:,}")
        if statistics:
            print(f"samples:         {statistics['samples']:,}")
            print(f"without change:  {statistics['without_change']:,}")
            print(f"changed share:   {statistics['changed_share']:.2%}")
            for name, share in statistics["transitions"].items():
                print(f"transition:      {name}, {share:.2%} of the change")
    if faults:
        raise typer.Exit(FAULTY)
