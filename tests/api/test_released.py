"""What a release has offered stays, unless CHANGELOG.md gives the upgrade step."""

import json
import re
import shlex
from pathlib import Path

import pytest
import typer

import changen as package
from changen.cli.app import app
from changen.cli.commands import COMMANDS

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_flag_is_in_the_help(changen, command):
    said = changen(command, "--help-all").out
    listed = re.findall(r"^  (--[\w-]+)(?:(?:,| /) (--[\w-]+))?", said, re.MULTILINE)
    assert set(RELEASED["flags"][command].split()) <= {name for names in listed for name in names}


def test_every_released_name_is_public():
    assert set(RELEASED["names"]) <= set(package.__all__)
    assert all(getattr(package, name).__name__ == name for name in package.__all__)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_helps_two_examples_parse(changen, command):
    examples = changen(command, "--help").out.split("Examples:\n")[1].splitlines()
    assert len(examples) == 2
    parser = typer.main.get_command(app).commands[command]
    for example in examples:
        assert parser.make_context(command, shlex.split(example)[2:]).params
