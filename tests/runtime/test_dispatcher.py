"""The real daemon runs an island of two diesels, of which gb is the cheaper."""

import asyncio
from datetime import UTC, datetime

import pytest

from gridmend_contracts.scenario import Profile, Scenario
from gridmend_sim.broker import HOST
from gridmend_sim.field import Field
from gridmend_sim.plant import Plant
from gridmend_sim.wire import Wire, plain_connector
from support.live import Service, until
from support.small import network, unit, with_units

ISLAND = with_units(
    network("s-a a-b b-c", {"b": 100, "c": 150}),
    unit("b", 200, cost={"per_kwh": 0.2, "per_kw2h": 0.0005}),
    unit("c", 200, cost={"per_kwh": 0.3, "per_kw2h": 0.0005}),
)
FLAGS = "--dispatch optimal --loss-weight 0 --tracking-interval 0.1 --settle 0.1"


def test_dispatch_goes_on_after_its_process_is_killed(broker, tmp_path):
    path = tmp_path / "island.json"
    path.write_text(ISLAND.model_dump_json(exclude_none=True))
    blackout = {"at_s": 0.2, "kind": "supply", "source": "s", "available": False}
    scenario = Scenario(network=str(path), events=[blackout], measurement_interval_s=0.2)
    field = Field(Plant(ISLAND), scenario, lambda _: datetime.now(UTC))

    def await_set_points(*wanted_kw):
        def reached():
            set_kw = [unit.setting.p_kw or 0 for unit in field.plant.units.values()]
            return set_kw == pytest.approx(wanted_kw, abs=4)

        return asyncio.to_thread(until, reached, f"set-points of {wanted_kw} kW")

    def dispatcher():
        [process] = (p for p in service.workers() if "dispatcher" in p.cmdline()[-1])
        return process

    async def play():
        wire = Wire(field, "t", plain_connector(HOST, broker.port), lambda _: None)
        running = asyncio.create_task(wire.run())
        await await_set_points(175, 75)  # Where the marginal costs are equal.
        first = dispatcher()
        first.kill()
        lighter = Profile(loads=["c"], points=[{"at_s": 0, "factor": 0.6}])
        field.scenario = scenario.model_copy(update={"profiles": (lighter,)})
        await await_set_points(145, 45)
        assert dispatcher() != first
        running.cancel()
        await asyncio.wait([running])

    with Service(tmp_path, broker.url, *FLAGS.split(), network=str(path)) as service:
        service.await_ready()
        asyncio.run(play())
        assert service.metric("gridmend_dispatch_ok") == 1
    assert service.log().count("the dispatch process is replaced") == 1
    assert not [entry for entry in field.timeline if entry.kind == "unsafe"]
