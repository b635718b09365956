"""Lets the demo's user fault and repair the simulated network from the operator's page.

The browser sends each click straight to the small HTTP server in this module. The service only
gives the page that server's address, and has no way to apply a fault itself.
"""

import contextlib
import hmac
import secrets
from collections.abc import AsyncIterator, Callable

from aiohttp import web
from pydantic import BaseModel, ValidationError

from gridmend_contracts.elements import Element
from gridmend_contracts.files import explain
from gridmend_contracts.scenario import Event, Fault, Repair
from gridmend_sim.broker import HOST, free_port
from gridmend_sim.plant import Plant

_MOST_REQUEST_BYTES = 1024


class _Click(BaseModel):
    element: Element


class FaultServer:
    """The HTTP server that turns clicks on the operator's page into faults and repairs."""

    def __init__(self, http: str) -> None:
        self._page, self._port = f"http://{http}", free_port()
        self._token = secrets.token_urlsafe(18)
        self.link = f"{self._page}/#token={self._token}"
        self.environment = {  # For the service.
            "GRIDMEND_TOKEN": self._token,
            "GRIDMEND_DEMO_SIMULATOR": f"http://{HOST}:{self._port}",
        }

    @contextlib.asynccontextmanager
    async def serving(self, plant: Plant, play: Callable[[Event], None]) -> AsyncIterator[None]:
        """Serves requests for the length of the `with` block, and passes their events to `play`."""

        async def toggle(request: web.Request) -> web.Response:
            self._check(request)
            try:
                element = _Click.model_validate_json(await request.read()).element
            except ValidationError as error:
                raise web.HTTPBadRequest(text=explain(error)) from None
            if not plant.network.has(element):
                raise web.HTTPBadRequest(text=f"the network has no {element}")
            mending = element in plant.faults
            play(Repair(at_s=0, element=element) if mending else Fault(at_s=0, element=element))
            done = "repaired" if mending else "faulted; click it again to repair it"
            return web.json_response({"reason": f"{element} is {done}"})

        async def repair(request: web.Request) -> web.Response:
            self._check(request)
            for element in (faults := plant.faults):
                play(Repair(at_s=0, element=element))
            return web.json_response({"reason": f"{len(faults)} fault(s) repaired"})

        async def preflight(_: web.Request) -> web.Response:
            allowed = {"Access-Control-Allow-Headers": "Authorization, Content-Type"}
            return web.Response(status=204, headers=allowed)

        async def allow_the_page(_: web.Request, response: web.StreamResponse) -> None:
            response.headers["Access-Control-Allow-Origin"] = self._page

        app = web.Application(client_max_size=_MOST_REQUEST_BYTES)
        for path, handler in (("/toggle", toggle), ("/repair", repair)):
            app.add_routes([web.post(path, handler), web.options(path, preflight)])
        app.on_response_prepare.append(allow_the_page)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.25)
        await runner.setup()
        try:
            await web.TCPSite(runner, HOST, self._port).start()
            yield
        finally:
            await runner.cleanup()

    def _check(self, request: web.Request) -> None:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            raise web.HTTPUnauthorized(text="open the link that the demo printed")
