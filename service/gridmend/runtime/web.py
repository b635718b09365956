"""The HTTP server: the operator's page, /metrics, /healthz and /readyz."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from gridmend.runtime.config import host_and_port
from gridmend.runtime.page.server import MOST_REQUEST_BYTES, Page, Service
from gridmend_contracts import InputError


@contextlib.asynccontextmanager
async def serving(service: Service) -> AsyncIterator[str]:
    """Runs the HTTP server, and yields its address. For port 0, that has the port it was given."""
    address = service.config.http

    async def get_metrics(_: web.Request) -> web.Response:
        return web.Response(body=service.metrics(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def get_health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def get_readiness(_: web.Request) -> web.Response:
        reason = service.why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    app = web.Application(client_max_size=MOST_REQUEST_BYTES)
    Page(service).add_to(app)
    routes = {"/metrics": get_metrics, "/healthz": get_health, "/readyz": get_readiness}
    app.add_routes(web.get(path, handler) for path, handler in routes.items())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.25)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *host_and_port(address)).start()
        except OSError as error:
            raise InputError(f"--http {address}: {error.strerror or error}") from None
        yield "{}:{}".format(*runner.addresses[0])
    finally:
        await runner.cleanup()
