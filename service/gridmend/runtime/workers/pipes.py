"""Runs a child process that exchanges pickles with its parent, and ends when the parent does."""

import asyncio
import contextlib
import os
import pickle
import select
import signal
import struct
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

Send = Callable[..., None]

_HEADER = struct.Struct("<Q")
_NO_SECRETS = {"GRIDMEND_PASSWORD": "", "GRIDMEND_TOKEN": ""}


class Child:
    """The parent's end of the pipes to a child process."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        self._input, self._output = process.stdin, process.stdout

    def send(self, *message: object) -> None:
        self._input.write(_frame(message))

    async def receive(self) -> Any:
        """Returns the child's next message. Raises `asyncio.IncompleteReadError` if it has died."""
        [size] = _HEADER.unpack(await self._output.readexactly(_HEADER.size))
        return pickle.loads(await self._output.readexactly(size))


@contextlib.asynccontextmanager
async def spawned(command: Sequence[str]) -> AsyncIterator[Child]:
    """Starts a child process without the service's secrets, and kills it when the block ends."""
    process = await asyncio.create_subprocess_exec(
        *command,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | _NO_SECRETS,
    )
    try:
        yield Child(process)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def run_child(serve: Callable[[Send], None]) -> None:
    """Runs a child's main loop, giving it the function that sends messages to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not corrupt the replies.

    def send(*message: object) -> None:
        output.write(_frame(message))
        output.flush()

    try:
        serve(send)
    except (EOFError, BrokenPipeError):
        os._exit(0)


def has_input() -> bool:
    """Returns, in the child, whether a message from the parent is waiting."""
    return bool(select.select([0], [], [], 0)[0])


def receive() -> Any:
    """Returns, in the child, the parent's next message."""
    return pickle.loads(_read(_HEADER.unpack(_read(_HEADER.size))[0]))


def _frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return _HEADER.pack(len(data)) + data


def _read(size: int) -> bytes:
    """Reads from standard input with no buffer, which would hide input from `has_input`."""
    data = bytearray()
    while len(data) < size:
        if not (chunk := os.read(0, size - len(data))):
            raise EOFError
        data += chunk
    return bytes(data)
