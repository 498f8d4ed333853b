import re

import pytest

from changen.cli.commands import COMMANDS
from changen.cli.flags import FIRST_EXAMPLES, described
from changen.common.settings import flag
from changen.synthesis.settings import SynthSettings
from changen.training.detector.settings import DetectorSettings
from changen.training.generator.settings import TrainSettings


def listed(said):
    return set(re.findall(r"^  (--[\w-]+)", said, re.MULTILINE))


def test_the_first_page_starts_with_examples_and_cuts_off_no_description(changen):
    said = " ".join(changen("--help").out.split())
    assert said.index(FIRST_EXAMPLES[2]) < said.index("Make pairs:")
    for name, command in COMMANDS.items():
        sentence = re.split(r"\.(?:\s|$)", command.job.__doc__)[0]
        assert f"{name} {sentence}.".replace(" ", "") in said.replace(" ", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_short_and_help_all_has_every_flag(changen, command):
    short, whole = (changen(command, asking).out for asking in ("--help", "--help-all"))
    declared = COMMANDS[command].job.settings.declarations()
    assert listed(whole) >= {
        flag(name) for name, one in declared.items() if one.has_flag and not one.positional
    }
    assert len(listed(short)) <= 25
    assert listed(short) == listed(whole) or "--help-all" in listed(short)
    assert "default: the recipe" not in " ".join(whole.split())


@pytest.mark.parametrize(
    ("kind", "name", "default"),
    [
        (SynthSettings, "guidance_ratio", "0.5 for paper, else 1"),
        (SynthSettings, "donor_guidance", "1"),
        (DetectorSettings, "size", "512 for paper"),
        (TrainSettings, "size", "128 for tiny, else 256"),
    ],
)
def test_help_gives_the_recipes_real_values(kind, name, default):
    assert described(kind, name).endswith(f"default: {default}]")
