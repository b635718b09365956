"""Tells systemd that the service is ready and still running. See sd_notify(3)."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable, Mapping

_LOOK_S = 0.2


async def keep_informed(
    environ: Mapping[str, str], why_not_ready: Callable[[], str | None]
) -> None:
    """Sends systemd the service's readiness and its watchdog pings, until cancelled.

    This runs on the event loop that does the real work, so the pings stop if that loop stalls. They
    go on when the broker is lost, because a restart would not bring the broker back.
    """
    address = environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    address = "\0" + address[1:] if address.startswith("@") else address
    ping_s, clock = _ping_interval_s(environ), asyncio.get_running_loop().time
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)

        def tell(text: str) -> bool:
            with contextlib.suppress(OSError):
                return channel.sendto(text.encode(errors="replace"), address) > 0
            return False

        told, ping_at = "", clock()
        try:
            while True:
                reason = why_not_ready()
                text = f"STATUS={' '.join(reason.split())}" if reason else "READY=1\nSTATUS=ready"
                if text != told and tell(text):
                    told = text
                if ping_s and clock() >= ping_at and tell("WATCHDOG=1"):
                    ping_at = clock() + ping_s
                await asyncio.sleep(min(_LOOK_S, ping_s or _LOOK_S))
        finally:
            tell("STOPPING=1")


def _ping_interval_s(environ: Mapping[str, str]) -> float | None:
    """Returns the time between watchdog pings, or None if this process has no watchdog.

    The interval is a quarter of systemd's limit. So even a ping that is delayed by one pass of the
    loop arrives within half of the limit.
    """
    limit_us, pid = environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not limit_us.isdecimal() or environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return int(limit_us) / 4e6 or None
