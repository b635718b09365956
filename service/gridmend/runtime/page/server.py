"""The HTTP routes of the operator's page: its files, its live feed and operators' requests."""

import asyncio
import contextlib
import gzip
import os
import re
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from importlib import resources
from typing import Protocol

import structlog
from aiohttp import web
from pydantic_core import to_json

from gridmend.control.islands import horizon
from gridmend.diagram.order_files import STYLE_HASH, WRITERS
from gridmend.diagram.schedule_chart import schedule_chart
from gridmend.diagram.zones import Zones
from gridmend.network.model import Grid
from gridmend.runtime.config import Config
from gridmend.runtime.driver import Driver
from gridmend.runtime.page.access import Access
from gridmend.runtime.page.board import Board, describe
from gridmend.runtime.page.history import History
from gridmend.runtime.page.order import order_of
from gridmend_contracts import InputError, Request
from gridmend_contracts.files import decode, parse_json, validate

log = structlog.get_logger()

MOST_VIEWERS = 32
MOST_REQUEST_BYTES = 4096
_PATIENCE_S = 10.0  # The wait for a viewer that does not read, or for a request that does not end.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; img-src 'self'; base-uri 'none'; "
    f"style-src 'self' '{STYLE_HASH}'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; "
    "trusted-types 'none'; connect-src 'self'"
)

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Service(Protocol):
    """The parts of the daemon that the HTTP server uses."""

    config: Config
    grid: Grid

    @property
    def driver(self) -> Driver | None:
        """The core's driver, or None until the planner has warmed up."""

    def metrics(self) -> bytes: ...

    def why_not_ready(self) -> str | None: ...


class Page:
    """Serves the operator's page, and runs the tasks that keep it live."""

    def __init__(self, service: Service) -> None:
        self._service, self._access = service, Access(service.config)
        self._simulator = _demo_simulator()
        self._history = History(service.config.state_dir)
        self._board = Board(self._history, service.why_not_ready)
        self._viewers: set[web.WebSocketResponse] = set()
        # One thread, because each thread builds a power flow solver of its own.
        self._order_thread, self._ordering = ThreadPoolExecutor(1), False
        self._drawn: asyncio.Task[tuple[Zones, bytes]]
        folder = resources.files(__package__) / "static"
        self._files = {file.name: file.read_bytes() for file in folder.iterdir()}

    def add_to(self, app: web.Application) -> None:
        gets: dict[str, Handler] = {
            "/": self._file,
            "/static/{name}": self._file,
            "/api/site": self._site,
            "/api/diagram": self._diagram,
            "/api/events/{name}": self._event,
            "/api/order.{kind:html|csv}": self._order,
            "/api/schedule.svg": self._schedule,
            "/api/live": self._live,
        }
        posts = {"/api/token": self._try_token, "/api/request": self._request}
        app.add_routes(web.get(path, self._guarded(get)) for path, get in gets.items())
        app.add_routes(web.post(path, self._guarded(post)) for path, post in posts.items())
        app.on_response_prepare.append(self._add_headers)
        app.cleanup_ctx.append(self._running)

    async def _running(self, _: web.Application) -> AsyncIterator[None]:
        # The diagram is laid out while the planner warms up, so that it is done before any fault.
        self._drawn = asyncio.create_task(asyncio.to_thread(describe, self._service.grid))
        task = asyncio.create_task(self._run())
        yield
        task.cancel()
        self._order_thread.shutdown(wait=False)

    async def _run(self) -> None:
        """Runs the board's tasks. If they fail, the service goes on and the page shows as stale."""
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._board.keep_time())
                zones, _ = await self._drawn
                while (driver := self._service.driver) is None:  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
                group.create_task(self._board.watch(driver))
                group.create_task(self._board.refresh(driver, zones))
        except Exception:
            log.exception("the page has stopped; restoration goes on")
            self._board.withdraw()

    def _guarded(self, handler: Handler) -> Handler:
        """Wraps a handler in the access checks. A POST also needs the token."""

        async def guarded(request: web.Request) -> web.StreamResponse:
            self._access.check_site(request)
            if request.method == "POST":
                self._access.check_token(request)
            return await handler(request)

        return guarded

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(
            {
                "Content-Security-Policy": f"{_POLICY} {self._simulator or ''}".rstrip(),
                "X-Content-Type-Options": "nosniff",
                "Cross-Origin-Resource-Policy": "same-origin",
                "Cross-Origin-Opener-Policy": "same-origin",
                "Cache-Control": "no-store",
            }
        )

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        kind = _TYPES.get(name.rpartition(".")[2])
        if name not in self._files or kind is None:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _site(self, _: web.Request) -> web.Response:
        site, read_only = self._service.config.site, self._access.read_only
        return _json(to_json({"site": site, "read_only": read_only, "simulator": self._simulator}))

    async def _diagram(self, request: web.Request) -> web.Response:
        _, packed = await asyncio.shield(self._drawn)
        if "gzip" not in request.headers.get("Accept-Encoding", ""):
            return _json(await asyncio.to_thread(gzip.decompress, packed))
        response = _json(packed)
        response.headers["Content-Encoding"] = "gzip"
        return response

    async def _event(self, request: web.Request) -> web.Response:
        if (story := self._history.told.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound(text="that is not one of the latest events")
        return _json(story)

    async def _order(self, request: web.Request) -> web.Response:
        """Serves the present plan's switching order. Its power flows run in a thread."""
        driver, kind = self._service.driver, request.match_info["kind"]
        if driver is None or (plan := driver.core.site.state.published.plan) is None:
            raise web.HTTPNotFound(text="there is no plan")
        if request.query.get("plan", plan.plan_id) != plan.plan_id:
            raise web.HTTPConflict(text="another plan has replaced that one")
        if self._ordering:
            raise web.HTTPServiceUnavailable(text="another order is being made; try again")
        self._ordering = True
        try:
            work = order_of(driver.core.site, self._service.config.site, plan)
            order = await asyncio.get_running_loop().run_in_executor(self._order_thread, work)
        finally:
            self._ordering = False
        return web.Response(text=WRITERS[kind](order), content_type=f"text/{kind}")

    async def _schedule(self, request: web.Request) -> web.Response:
        """Serves the chart of the schedule that is being followed."""
        driver = self._service.driver
        if driver is None or (schedule := driver.core.site.state.horizon.schedule) is None:
            raise web.HTTPNotFound(text="there is no schedule")
        site, is_dark = driver.core.site, request.query.get("theme") == "dark"
        now = datetime.fromtimestamp(horizon.now_s(site), UTC)
        draw = partial(schedule_chart, schedule, site.grid.network, dark=is_dark, now=now)
        chart = await asyncio.get_running_loop().run_in_executor(self._order_thread, draw)
        return web.Response(text=chart, content_type="image/svg+xml")

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        """Serves one viewer's WebSocket until the viewer leaves."""
        if len(self._viewers) >= MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MOST_VIEWERS} pages are open already")
        socket = web.WebSocketResponse(
            timeout=1, heartbeat=2 * _PATIENCE_S, compress=False, max_msg_size=128
        )
        self._viewers.add(socket)
        try:
            await socket.prepare(request)
            sending = asyncio.create_task(self._send(request, socket))
            try:
                await socket.receive()  # A viewer sends nothing but the closing frame.
            finally:
                sending.cancel()
        finally:
            self._viewers.discard(socket)
        return socket

    async def _send(self, request: web.Request, socket: web.WebSocketResponse) -> None:
        async def send(message: bytes) -> None:
            async with asyncio.timeout(_PATIENCE_S):
                await socket.send_str(message.decode())

        with contextlib.suppress(TimeoutError, ConnectionError):
            await self._board.follow(send)
        if request.transport:
            request.transport.abort()

    async def _try_token(self, _: web.Request) -> web.Response:
        """Answers a check of the token, which `_guarded` has already accepted."""
        return _json(b"{}")

    async def _request(self, request: web.Request) -> web.Response:
        """Passes an operator's request to the core, and returns the core's reply."""
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="expected application/json")
        try:
            async with asyncio.timeout(_PATIENCE_S):
                asked = _read_request(await request.read())
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        except InputError as error:
            raise web.HTTPBadRequest(text=ascii(str(error))[1:-1]) from None
        if (driver := self._service.driver) is None:
            raise web.HTTPServiceUnavailable(text="the service is starting")
        # An approval would otherwise wait, and start switching whenever the broker came back.
        # So would a crew's confirmation, which releases the next step.
        if asked.action in ("approve", "confirm") and (problem := self._service.why_not_ready()):
            raise web.HTTPServiceUnavailable(text=f"the service is not ready: {problem}")
        reply = driver.ask(asked)
        return _json(to_json(reply), 200 if reply.accepted else 409)


def _read_request(body: bytes) -> Request:
    origin = "the request"
    fields = parse_json(decode(body, origin), origin)
    if not isinstance(fields, dict) or not fields.get("operator"):
        raise InputError(f"{origin}: expected an object with the operator's name")
    stamp = {"ts": datetime.now(UTC), "request_id": f"page-{secrets.token_hex(8)}"}
    return validate(Request, fields | stamp, origin)


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="application/json")


def _demo_simulator() -> str | None:
    """Returns the URL at which the demo's simulator takes faults. Only the browser calls it."""
    url = os.environ.get("GRIDMEND_DEMO_SIMULATOR") or None
    if url and not re.fullmatch(r"http://127\.0\.0\.1:[0-9]{1,5}", url):
        raise InputError("GRIDMEND_DEMO_SIMULATOR: expected http://127.0.0.1:PORT")
    return url
