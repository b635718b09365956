"""The solver's process. It reads pickles from its parent, and ends when the parent does.

In: (grid, method), then (token, problem). Out: (token, kind, body), where the kind is `ready` once,
then for each problem `plan` any number of times and `finished`. A new problem cuts the last short.
"""

import gc
import os
import pickle
import select
import signal
import struct
from typing import Any, BinaryIO

from gridmend.planning.methods import load_method
from gridmend.planning.planner import improve
from gridmend.planning.warmup import warm_up
from gridmend.planning.zones import NoPlanError

HEADER = struct.Struct("<Q")


def frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return HEADER.pack(len(data)) + data


def _read(size: int) -> bytes:
    """Unbuffered, so that `select` tells the truth about what waits."""
    data = bytearray()
    while len(data) < size:
        if not (chunk := os.read(0, size - len(data))):
            raise EOFError
        data += chunk
    return bytes(data)


def _receive() -> Any:
    return pickle.loads(_read(HEADER.unpack(_read(HEADER.size))[0]))


def _serve(output: BinaryIO) -> None:
    def send(*message: object) -> None:
        output.write(frame(message))
        output.flush()

    grid, method = _receive()
    load_method(method)
    warm_up(grid.phased is None)
    gc.freeze()
    send(None, "ready", None)
    while True:
        token, problem = _receive()
        try:
            for plan in improve(grid, problem, stop=lambda: bool(select.select([0], [], [], 0)[0])):
                send(token, "plan", plan)
        except NoPlanError as error:
            send(token, "finished", str(error))
        else:
            send(token, "finished", "")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not corrupt the replies.
    try:
        _serve(pipe)
    except (EOFError, BrokenPipeError):
        os._exit(0)
