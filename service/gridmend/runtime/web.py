"""/metrics, /healthz and /readyz."""

import contextlib
from collections.abc import AsyncIterator
from typing import Protocol

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from gridmend.grid.model import Grid
from gridmend.runtime.config import Config, host_and_port
from gridmend.runtime.driver import Driver
from gridmend.runtime.journal import Journal
from gridmend_contracts import InputError


class Service(Protocol):
    config: Config
    grid: Grid
    journal: Journal
    driver: Driver | None  # None until the planner is warm.

    def metrics(self) -> bytes: ...

    def why_not_ready(self) -> str | None: ...


@contextlib.asynccontextmanager
async def serving(service: Service) -> AsyncIterator[str]:
    """Gives the address that it listens on, which differs from the configured one for port 0."""
    address = service.config.http

    async def get_metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def get_health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def get_readiness(_: web.Request) -> web.Response:
        reason = service.why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    app = web.Application()
    routes = {"/metrics": get_metrics, "/healthz": get_health, "/readyz": get_readiness}
    app.add_routes(web.get(path, handler) for path, handler in routes.items())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *host_and_port(address)).start()
        except OSError as error:
            raise InputError(f"--http {address}: {error.strerror or error}") from None
        yield "{}:{}".format(*runner.addresses[0])
    finally:
        await runner.cleanup()
