"""Commands that prepare a machine."""

import json

import typer

from changen.api import machine
from changen.cli.commands.command import FAULTY, Command
from changen.cli.console import as_text, say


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


COMMANDS = {
    "doctor": Command(
        machine.doctor, show_diagnosis, ("", "--only timings --preset XL --seconds 600"), True
    ),
    "fetch": Command(machine.fetch, show_fetched, ("", "--encoder sam --encoder resnet50")),
}
