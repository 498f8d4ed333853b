"""A process that times `synth` in any version of changen, with its model or with a stand-in."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


class Feeder(subprocess.Popen[str]):
    def __init__(self, code: Path, cores: list[int]) -> None:
        super().__init__(
            [sys.executable, __file__, *map(str, cores)],
            env=os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def begin(self, settings: dict[str, Any], has_model: bool = False) -> None:
        print(json.dumps([settings, has_model], default=str), file=self.stdin, flush=True)

    def times(self) -> dict[str, float]:
        """The seconds `passed`, and the CPU's in its `own` process and in `all`."""
        assert self.stdout is not None
        return json.loads(self.stdout.readline())

    def seconds(self) -> float:
        return self.times()["passed"]


def _clocks() -> dict[str, float]:
    own, others = time.process_time(), sum(os.times()[2:4])
    return {"passed": time.perf_counter(), "own": own, "all": own + others}


def serve(cores: list[int]) -> None:
    """Times each job from its first read to its last shard on disk."""
    os.sched_setaffinity(0, cores)
    import webdataset  # noqa: F401 (older versions import it late, which is not to be timed)

    import changen
    from changen.common.processes.allocator import keep_freed_memory
    from changen.generator.engine import Engine
    from changen.synthesis import run

    keep_freed_memory()  # as the command does
    paint, synthesise, spent = Engine.paint, run.synthesise, {}

    def timed(maker: Any, *rest: Any) -> None:
        maker.reader.close()  # or the scene that it tried would come for free
        start = _clocks()
        synthesise(maker, *rest)
        spent.update({name: one - start[name] for name, one in _clocks().items()})

    def stand_in(_: Any, guides: Any, *rest: Any, **sampling: Any) -> Any:
        return guides[:, ::-1].copy()

    vars(run)["synthesise"] = timed
    print(json.dumps(_clocks()), flush=True)  # it is ready
    for line in sys.stdin:
        settings, has_model = json.loads(line)
        Engine.paint = paint if has_model else stand_in  # type: ignore[method-assign,assignment]
        changen.synthesize(**{"device": "cpu", "workers": len(cores)} | settings)
        print(json.dumps(spent), flush=True)


if __name__ == "__main__":
    serve(list(map(int, sys.argv[1:])))
