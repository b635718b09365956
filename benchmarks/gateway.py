"""Measures what matters on a small gateway computer: start-up time, memory and fault latency.

Latency is the time from publishing a lockout and a fault report to receiving the first command.
Rounds with no operator's page open alternate with rounds with ten. Each simulated page fetches all
that a browser would, but draws nothing, since browsers do not run on the gateway. One controller
repeats its report 20 times a second, so that the page's data is rebuilt at its highest rate.
"""

import argparse
import asyncio
import multiprocessing
import random
import secrets
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import aiohttp
import numpy as np

from common import SHARED, verdict
from gridmend.api.networks import read_network
from gridmend.network.model import build_grid
from gridmend.network.topology import reach
from gridmend_sim.broker import Broker
from service import memory_mb, running
from support.live import Controllers, Service, until

PAGES, FAULTS_A_ROUND = 10, 5
LARGE = "data/opendss/ieee9500/Master-bal-initial-config.dss"


def view(port, opened):
    async def page(client):
        for path in ("/", "/api/site", "/api/diagram"):
            await (await client.get(path, raise_for_status=True)).read()
        socket = await client.ws_connect("/api/live")
        while (await socket.receive_json())["kind"] != "history":
            pass
        opened.value += 1
        async for _ in socket:
            pass
        opened.value -= 1

    async def pages():
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as client:
            await asyncio.gather(*(page(client) for _ in range(PAGES)))

    asyncio.run(pages())


@contextmanager
def pages_open(service):
    opened = multiprocessing.get_context("spawn").Value("i", 0, lock=False)
    with running(view, service.port, opened):
        until(lambda: opened.value == PAGES, "the pages")
        yield
        assert opened.value == PAGES, "a page lost its feed"


@contextmanager
def chatter(field, switch):
    def repeat():
        while not stop.wait(0.05):
            field.report(switch)

    stop, thread = threading.Event(), threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def outage(grid):
    """Chooses the fault to simulate.

    Returns the nearest breaker, a bus in the smallest area that one switch cuts off, and an open
    tie.
    """
    closed = grid.normally_closed

    def cut_off(edge):
        return ~reach(grid.graph, closed & (np.arange(len(closed)) != edge), grid.sources)

    dark = min(map(cut_off, (closed & grid.switched).nonzero()[0]), key=np.sum)
    breakers = (switch.id for switch in grid.network.switches if switch.kind == "breaker")
    fed = {name: cut_off(grid.switch_edge(name)) for name in breakers}
    breaker = min((name for name in fed if fed[name][dark].all()), key=lambda name: fed[name].sum())
    return breaker, grid.names(dark)[0], grid.open_switches(closed)[0]


def one_fault(field, service, breaker, element):
    """Plays one fault, and returns the seconds until the service's first command.

    The switches are then put back by hand, whatever the plan says, ready for the next fault.
    """

    def ask(**request):
        field.send("request", retain=False, request_id=secrets.token_hex(8), **request)

    field.last.pop("plan", None)
    began = time.perf_counter()
    field.trip(breaker)
    field.fault(element)
    switch, command = field.next_command()
    until(lambda: field.last.get("plan", {}).get("state", "planning") != "planning", "the solve")
    ask(action="mode", mode="off")
    field.operate(switch, command)
    field.report(switch)
    field.fault(element, active=False)
    for name in (switch, breaker):
        field.operate(name, {"action": "close"})
        field.report(name)
    ask(action="reset", element="all")
    until(lambda: service.metric("gridmend_event_open") == 0, "the end of the event")
    ask(action="mode", mode="auto")
    until(lambda: field.last["status"]["mode"] == "auto")
    return command["received_at"] - began


def measure(name, rounds, aims):
    network, pause = read_network(name), random.Random(0)
    breaker, element, bystander = outage(build_grid(network))
    delays_ms = {0: [], PAGES: []}
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker("mosquitto") as broker,
        Controllers(network, broker.port) as field,
    ):
        flags = ("--return-delay", "0", "--budget", "1", "--ack-timeout", "30")
        began = time.perf_counter()
        with Service(Path(folder), broker.url, *flags, network=name) as service:
            until(lambda: field.last.get("status", {}).get("state") == "ready", "ready")
            ready_s, megabytes = time.perf_counter() - began, 0
            with chatter(field, bystander):
                one_fault(field, service, breaker, element)
                for pages in [0, PAGES] * rounds:
                    with pages_open(service) if pages else nullcontext():
                        for _ in range(FAULTS_A_ROUND):
                            time.sleep(pause.uniform(0.3, 0.55))
                            delay_s = one_fault(field, service, breaker, element)
                            delays_ms[pages].append(delay_s * 1e3)
                        megabytes = max(megabytes, memory_mb(service))

    print(
        f"{network.name}: {len(network.buses):,} buses, {rounds * FAULTS_A_ROUND} faults each way"
    )
    (alone, alone_90), (watched, watched_90) = (
        np.percentile(delays, [50, 90]) for delays in delays_ms.values()
    )
    met = [
        verdict(
            f"first command: {alone:.2f} ms with no page, {watched:.2f} ms with {PAGES}: "
            f"{watched / alone:.2f} times (1.2); 90th percentiles {alone_90:.2f}, {watched_90:.2f}",
            watched <= 1.2 * alone,
        )
    ]
    figures = f"ready in {ready_s:.1f} s", f"daemon and worker: {megabytes:.0f} MB"
    if not aims:
        print(*(f"        {figure}" for figure in figures), sep="\n")
        return met
    return [
        *met,
        verdict(f"{figures[0]} (5)", ready_s <= 5),
        verdict(f"{figures[1]} (500)", megabytes <= 500),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    rounds = parser.parse_args().rounds
    # Compile first, as an installation does, so that start-up times include no compiling.
    subprocess.run([sys.executable, "-m", "gridmend", "compile"], check=True)
    met = measure("ieee123", rounds, aims=True)
    if (SHARED / LARGE).exists():
        met += measure(str(SHARED / LARGE), rounds, aims=False)
    else:
        print(f"skipped: ../shared/{LARGE} is absent")
    sys.exit(not all(met))
