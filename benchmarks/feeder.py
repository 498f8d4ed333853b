"""For scale.py: a process that runs `synth` without the model, in any version of changen."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

READERS_A_CORE = 2


class Feeder(subprocess.Popen[str]):
    def __init__(self, code: Path, cores: list[int]) -> None:
        super().__init__(
            [sys.executable, __file__, *map(str, cores)],
            env=os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def begin(self, settings: dict[str, Any]) -> None:
        print(json.dumps(settings, default=str), file=self.stdin, flush=True)

    def seconds(self) -> float:
        assert self.stdout is not None
        return float(self.stdout.readline())


class NoModel:
    """Not the package's own stand-in, which older versions lack."""

    batch_size, usual_readers = 4, 1

    def __init__(self, plan: Any) -> None:
        pass

    def noise(self, seed: int) -> None:
        pass

    def paint(self, guides: Any, *_: Any) -> Any:
        return guides[:, ::-1].copy()


def serve(cores: list[int]) -> None:
    """Times each job from its first read to its last shard on disk."""
    os.sched_setaffinity(0, cores)
    import changen.shards.writer  # noqa: F401 (it brings PyTorch, which is not to be timed)
    from changen.common.processes.allocator import keep_freed_memory
    from changen.synthesis import run
    from changen.synthesis.plan import Plan
    from changen.synthesis.planning import make_plan
    from changen.synthesis.settings import SynthSettings

    keep_freed_memory()  # as the command does
    Plan.open_maker = lambda self: NoModel(self)  # type: ignore[method-assign]
    vars(sys.modules[run.Simulation.__module__])["open_painter"] = NoModel  # in older versions
    print(0, flush=True)  # it is ready
    for line in sys.stdin:
        workers = READERS_A_CORE * len(cores)
        plan = make_plan(SynthSettings(**json.loads(line), device="cpu", workers=workers))
        shards, method = plan.open_shards(), run.open_method(plan)
        vars(method)["reader"].close()  # or the scene that it tried would come for free
        start = time.perf_counter()
        run.synthesise(method, shards, run.shards_to_make(plan, shards), lambda _: None)
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    serve(list(map(int, sys.argv[1:])))
