"""Ends an asyncio program tidily on Ctrl-C, SIGTERM or a closed terminal."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any


def run_until_signal(main: Coroutine[Any, Any, int]) -> int:
    """Runs `main` and returns its exit code.

    The first SIGINT, SIGTERM or SIGHUP cancels `main`, and the exit code is then 128 plus the
    signal's number, as in a shell.
    """
    caught: list[int] = []

    async def guarded() -> int:
        task = asyncio.ensure_future(main)

        def stop(number: int) -> None:
            if not caught:
                caught.append(number)
                # Ctrl-C reaches the demo's broker too, and each client would report that.
                asyncio.get_running_loop().set_exception_handler(lambda *_: None)
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        try:
            return await task
        except asyncio.CancelledError:
            return 128 + caught[0]

    try:
        return asyncio.run(guarded())
    except ExceptionGroup as group:
        if group.subgroup(BrokenPipeError):  # The reader of the timeline, such as `head`, has gone.
            raise BrokenPipeError from None
        raise
