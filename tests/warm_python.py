"""A `python` whose heavy imports are done, as they take a new process eight seconds.

A server imports once, and forks for each command. The stand-in that scripts and launchers start
hands it the arguments, environment and streams, and passes on signals and the exit code.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

HEAVY = ("api.making", "synthesis.run", "training.generator.run", "training.detector.run")


@cache
def folder():
    """It holds the stand-in. The server ends with this process."""
    made = tempfile.TemporaryDirectory()
    stand_in = Path(made.name, "python")
    stand_in.write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" "{made.name}" "$@"\n')
    stand_in.chmod(0o755)
    with socket.create_server(f"{made.name}/socket", family=socket.AF_UNIX) as listener:
        command = [sys.executable, "-P", __file__, "serve", str(listener.fileno()), stand_in]
        server = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
    atexit.register(lambda: (server.communicate(), made.cleanup()))
    return made.name


def ask(place, *arguments):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(f"{place}/socket")
    socket.send_fds(connection, [b"."], [0, 1, 2])
    connection.sendall(json.dumps([arguments, dict(os.environ), os.getcwd()]).encode() + b"\n")
    answers = connection.makefile()
    pid = int(answers.readline())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: os.kill(pid, number))
    sys.exit(int(answers.readline() or 1))


def serve(descriptor, stand_in):
    for name in HEAVY:
        importlib.import_module(f"changen.{name}")
    gc.freeze()
    listener, sys.executable = socket.socket(fileno=int(descriptor)), stand_in
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as connection:
            if not os.fork():
                obey(connection)
    with suppress(ChildProcessError):
        while True:
            os.wait()


def obey(connection):
    for stream, descriptor in enumerate(socket.recv_fds(connection, 1, 3)[1]):
        os.dup2(descriptor, stream)
        os.close(descriptor)
    # The server's own know other files, and may seek in a pipe.
    sys.stdin, sys.stdout, sys.stderr = map(os.fdopen, (0, 1, 2), "rww", (-1, -1, 1))
    arguments, environment, cwd = json.loads(connection.makefile().readline())
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    connection.sendall(b"%d\n" % os.getpid())
    # A stand-in that is killed takes its command along.
    threading.Thread(target=lambda: connection.recv(1) or os._exit(1), daemon=True).start()
    code = 0
    try:
        run([one for one in arguments if one not in ("-u", "-P")])
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        code = 1
    sys.stdout.flush()
    sys.stderr.flush()
    connection.sendall(b"%d\n" % code)
    os._exit(code)


def run(arguments):
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, str(Path(arguments[0]).absolute().parent))
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1] == "serve" else ask(*sys.argv[1:])
