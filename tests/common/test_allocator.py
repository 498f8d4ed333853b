import os
import platform
import subprocess
import sys

import pytest

from changen.common.processes.allocator import keep_freed_memory

STEPS = """
import resource, sys
from changen.common.processes.allocator import keep_freed_memory

def step():
    return [b"x" * 2**22 for _ in range(24)]

if sys.argv[1] == "keep":
    keep_freed_memory()
step()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(3):
    step()
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def page_faults(mode):
    untuned = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    return int(subprocess.check_output([sys.executable, "-c", STEPS, mode], env=untuned))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_a_repeated_step_reuses_its_pages():
    assert page_faults("keep") * 10 < page_faults("usual")


def test_a_users_own_tuning_stands(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "131072")
    assert not keep_freed_memory()


def test_another_c_library_is_left_alone(monkeypatch):
    monkeypatch.setattr(platform, "libc_ver", lambda: ("", ""))
    assert not keep_freed_memory()
