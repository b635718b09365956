"""The page's server, around a real core and journal, with no broker and no solver."""

import asyncio
import contextlib
import json
from datetime import UTC, datetime
from types import SimpleNamespace

import aiohttp
import pytest

from gridmend.control import events
from gridmend.runtime.clock import steady_now
from gridmend.runtime.config import Config
from gridmend.runtime.core import Core
from gridmend.runtime.driver import Driver
from gridmend.runtime.journal.store import Entry, Segment, open_journal, read_journal
from gridmend.runtime.journal.story import tell
from gridmend.runtime.page import access, board, history
from gridmend.runtime.page.server import MOST_REQUEST_BYTES, MOST_VIEWERS
from gridmend.runtime.web import serving
from gridmend_contracts import InputError

TOKEN = "0123456789abcdef"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
MODE_OFF = {"action": "mode", "mode": "off", "operator": "night shift"}


@pytest.fixture
def visit(feeder, tmp_path, monkeypatch):
    """Runs `visitor(client, service)` against a server."""
    monkeypatch.setenv("GRIDMEND_TOKEN", TOKEN)

    async def run(visitor, **settings):
        config = Config(site="t", network="-", http=":0", state_dir=tmp_path, **settings)
        with contextlib.closing(open_journal(tmp_path, 1e7)) as journal:
            identity = {"now": steady_now(), "epoch": 1, "instance": "i"}
            core = Core(feeder(), config.policy, "t", journal, lambda _: None, **identity)
            driver = Driver(core, *[lambda _: None] * 3)

            def send(topic, **body):
                payload = json.dumps({"ts": datetime.now(UTC).isoformat(), **body}).encode()
                driver.receive(f"gridmend/v1/t/{topic}", payload, False)

            service = SimpleNamespace(config=config, grid=feeder(), driver=driver, send=send)
            service.why_not_ready, service.state = lambda: None, core.site.state
            driver.feed(events.BrokerConnection("up"))
            for switch in feeder().network.switches:
                send(f"switch/{switch.id}/state", position="closed" if switch.closed else "open")
            driver.feed(events.BrokerConnection("synced"))
            driving = asyncio.create_task(driver.run())
            async with (
                asyncio.timeout(60),
                serving(service) as address,
                aiohttp.ClientSession(f"http://{address}") as client,
            ):
                await visitor(client, service)
            driving.cancel()

    return lambda visitor, **settings: asyncio.run(run(visitor, **settings))


async def hear(socket, kind, wanted=lambda _: True):
    latest = vars(socket).setdefault("latest", {})
    while not (kind in latest and wanted(latest[kind])):
        message = await socket.receive_json()
        latest[message["kind"]] = message["body"]
    return latest[kind]


def test_a_request_is_journalled_with_the_name_and_never_the_token(visit, tmp_path):
    async def visitor(client, service):
        answer = await client.post("/api/request", json=MODE_OFF, headers=BEARER)
        assert (answer.status, service.state.authority.mode) == (200, "off")
        stale = {"action": "approve", "plan_id": "9.9", "operator": "night shift"}
        answer = await client.post("/api/request", json=stale, headers=BEARER)
        assert answer.status == 409 and "there is no plan" in (await answer.json())["reason"]
        service.why_not_ready = lambda: "no link to the broker"
        assert (await client.post("/api/request", json=stale, headers=BEARER)).status == 503

    visit(visitor)
    with read_journal(tmp_path) as journal:
        asked = [entry.body for entry in journal.entries(1) if entry.kind == "Requested"]
    assert [json.loads(body)["request"]["operator"] for body in asked] == ["night shift"] * 2
    assert not any(TOKEN.encode() in path.read_bytes() for path in tmp_path.iterdir())


def test_refused_requests_change_nothing(visit):
    refusals = [
        (401, {}, MODE_OFF),
        (401, {"Authorization": f"Bearer {TOKEN}0"}, MODE_OFF),
        (401, {"Authorization": "Bearer é"}, MODE_OFF),
        (403, BEARER | {"Origin": "http://elsewhere.example"}, MODE_OFF),
        (403, BEARER | {"Origin": "null"}, MODE_OFF),
        (421, BEARER | {"Host": "rebound.example", "Origin": "http://rebound.example"}, MODE_OFF),
        (415, BEARER | {"Content-Type": "text/plain"}, MODE_OFF),
        (413, BEARER, MODE_OFF | {"padding": "x" * MOST_REQUEST_BYTES}),
        (400, BEARER, MODE_OFF | {"operator": ""}),
        (400, BEARER, MODE_OFF | {"operator": "two\nlines"}),
        (400, BEARER, MODE_OFF | {"operator": "\ud800"}),
        (400, BEARER, MODE_OFF | {"action": "fault", "element": "bus:8"}),
        (400, BEARER, [MODE_OFF]),
    ]

    async def visitor(client, service):
        for status, headers, body in refusals:
            answer = await client.post("/api/request", json=body, headers=headers)
            assert answer.status == status, (headers, body)
        assert service.state.authority.mode == "advise" and not service.state.requests.seen_at

    visit(visitor)


def test_guessing_is_cut_off_for_a_while(visit, monkeypatch):
    async def visitor(client, _):
        async def attempt(headers):
            return (await client.post("/api/token", headers=headers)).status

        wrong = {"Authorization": "Bearer guess"}
        assert {await attempt(wrong) for _ in range(access.MOST_FAILURES)} == {401}
        assert [await attempt(wrong), await attempt(BEARER)] == [429, 429]
        monkeypatch.setattr(access, "FAILURE_WINDOW_S", 0)
        assert await attempt(BEARER) == 200

    visit(visitor)


def test_with_no_token_the_page_is_read_only(visit, monkeypatch):
    async def visitor(client, _):
        site = await (await client.get("/api/site")).json()
        assert site == {"site": "t", "read_only": True, "simulator": None}
        assert (await client.post("/api/request", json=MODE_OFF, headers=BEARER)).status == 403

    monkeypatch.delenv("GRIDMEND_TOKEN")
    visit(visitor)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_token_file_as_people_save_it(tmp_path, encoding):
    config = Config(site="t", network="-", token_file=tmp_path / "token")
    config.token_file.write_bytes(f"{TOKEN}\r\n".encode(encoding))
    assert access.read_token(config) == TOKEN
    for unfit in ("", "hunter2", "hunter2 hunter2 hunter2"):
        config.token_file.write_text(unfit, encoding)
        with pytest.raises(InputError, match="token: a token is 16 to") as refusal:
            access.read_token(config)
        assert "hunter2" not in str(refusal.value)


def test_only_our_own_names_and_pages_may_look(visit):
    async def visitor(client, _):
        for host, status in {"Gateway.example:80": 200, "[::1]:80": 200, "x.example": 421}.items():
            assert (await client.get("/api/diagram", headers={"Host": host})).status == status
        assert (await client.get("/readyz", headers={"Host": "x.example"})).status == 200
        assert (await client.get("/static/..%2Fserver.py")).status == 404
        assert "default-src 'none'" in (await client.get("/")).headers["Content-Security-Policy"]
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect("/api/live", origin="http://elsewhere.example")

    visit(visitor, http_names="one.example, gateway.example")


def test_viewers_are_bounded_and_share_what_is_built_only_after_a_change(visit, monkeypatch):
    built, build = [], board.snapshot
    monkeypatch.setattr(board, "snapshot", lambda *given: built.append(1) or build(*given))

    async def visitor(client, service):
        await asyncio.sleep(0.3)
        assert not built
        sockets = [await client.ws_connect("/api/live") for _ in range(MOST_VIEWERS)]
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await client.ws_connect("/api/live")
        await hear(sockets[0], "history")
        await asyncio.sleep(2 * board.INTERVAL_S)
        built.clear()
        await asyncio.sleep(2 * board.INTERVAL_S)
        assert not built
        for switch in ("2-3", "3-4", "4-5"):
            service.send(f"switch/{switch}/state", position="closed", tagged=True)
        for socket in sockets:
            await hear(socket, "state", lambda state: len(state["marks"]) == 3)
        assert len(built) == 1
        await sockets[0].close()
        await hear(await client.ws_connect("/api/live"), "state")

    visit(visitor)


def test_all_that_is_unusual_is_marked(visit):
    async def visitor(client, service):
        service.send("switch/2-19/state", position="closed", hot_line=True)
        service.send("switch/3-23/state", position="closed", remote=False)
        service.send("controller/4-5/status", online=False)
        service.send("load/5/measurement", p_kw=50)
        socket = await client.ws_connect("/api/live")
        await hear(socket, "state", lambda state: len(state["marks"]) == 4)
        service.send("switch/1-2/state", position="open", lockout=True)
        service.send("fault/a", element="bus:8", active=True)
        state = await hear(socket, "state", lambda state: state["plan"])
        assert {element: kind for kind, element, *_ in state["marks"]} == {
            "switch:2-19": "hot",
            "switch:3-23": "local",
            "switch:4-5": "unknown",
            "load:5": "stale",
            "switch:1-2": "lockout",
            "bus:8": "fault",
        }
        assert state["zones"][0] + state["zones"][7] + state["zones"][18] == "321"
        await hear(socket, "trend", lambda trend: [kw for _, kw in trend] == [3715, 0])
        told = await hear(socket, "history", lambda told: told["events"])
        story = await (await client.get(f"/api/events/{state['event']}")).json()
        assert story["began"] == told["events"][0]["began"]

    visit(visitor, stale_after=0.2)


def test_history_read_in_pieces_is_the_report_s(tmp_path):
    past = history.History(tmp_path)
    with contextlib.closing(open_journal(tmp_path, 1e7)) as journal:
        for event in range(history.MOST_EVENTS + 2):
            if event % 3 == 0:
                journal.begin_segment(Segment("", "", ""), {})
            for at, kind in enumerate(["begin", "unserved", *["confirmed"] * 9, "end"]):
                note = json.dumps({"kind": kind, "text": "", "figures": {"kw": event}})
                journal.write([Entry(0, 100.0 * event + at, str(event), "Note", note)], {})
            while event % 7 == 3 and past.read_on():
                pass
        whole = tell(journal.story())[-history.MOST_EVENTS :]
    assert list(past.told.values()) == [story.model_dump_json().encode() for story in whole]
