"""The commands. Each is a function of the API, two examples, and a way to print its result."""

from changen.cli.commands import detecting, learning, machine, making, sets
from changen.cli.commands.command import Command

__all__ = ["COMMANDS", "GROUPS", "Command"]

# As `changen --help` lists them.
GROUPS = {
    "Make pairs": making.COMMANDS,
    "Check and export a set": sets.COMMANDS,
    "Detect change": detecting.COMMANDS,
    "Train a generator": learning.COMMANDS,
    "Prepare a machine": machine.COMMANDS,
}
COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}
