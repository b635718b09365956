"""Measures the running service's latency, message rate and memory, with its journal on.

Latency is the time from publishing a fault report to receiving the first command. The baseline is a
round trip through Mosquitto, at QoS 1, to a process that only echoes. The baseline has an
advantage: its trips run back to back with warm caches, while each fault follows a pause. With
--soak, the benchmark checks instead that memory does not grow over a long run.
"""

import argparse
import json
import multiprocessing
import socket
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

import paho.mqtt.client as mqtt
import psutil

from common import verdict
from gridmend.api.networks import read_network
from gridmend_sim.broker import Broker
from support.live import PREFIX, Controllers, Service, until

NETWORK = read_network("baran-wu-33")
MEASUREMENTS = 'gridmend_messages_total{kind="measurement"}'


def connect(port):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


def echo(port, ready):
    client = connect(port)
    client.on_message = lambda _c, _u, message: client.publish("pong", message.payload, qos=1)
    client.on_subscribe = lambda *_: ready.set()
    client.subscribe("ping", 1)
    client.loop_forever()


def flood(port, per_second, stop, sent):
    """Publishes a measurement for each load in turn, a little below nominal and always changing."""
    client, began = connect(port), time.perf_counter()
    while not stop.is_set():
        ts = datetime.now(UTC).isoformat()
        for load in NETWORK.loads:
            p_kw = load.p_kw[0] * (0.9 + sent.value % 97 / 1000)
            client.publish(
                f"{PREFIX}load/{load.id}/measurement", json.dumps({"ts": ts, "p_kw": p_kw})
            )
        sent.value += len(NETWORK.loads)
        client.loop(0)
        time.sleep(max(began + sent.value / per_second - time.perf_counter(), 0))
    client.disconnect()


@contextmanager
def running(target, *args):
    process = multiprocessing.get_context("spawn").Process(target=target, args=args)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


@contextmanager
def flooding(port, per_second):
    context = multiprocessing.get_context("spawn")
    stop, sent = context.Event(), context.Value("q", 0, lock=False)
    with running(flood, port, per_second, stop, sent) as process:
        until(lambda: sent.value)
        yield sent
        stop.set()
        process.join()


def round_trip_s(field):
    answered = threading.Event()
    times = []
    field.client.message_callback_add(
        "pong", lambda *_: (times.append(time.perf_counter()), answered.set())
    )
    began = time.perf_counter()
    field.client.publish("ping", b"x" * 100, qos=1)
    assert answered.wait(10)
    return times[0] - began


def one_event(field, service):
    """Plays a whole incident: fault, restoration, repair and return to normal.

    Returns the seconds until the service's first command.
    """
    began = time.perf_counter()
    field.trip("1-2")
    field.fault("bus:8")
    switch, command = field.next_command()
    field.operate(switch, command)
    field.report(switch)
    field.obey(3)
    field.fault("bus:8", active=False)
    field.obey(3)
    until(lambda: service.metric("gridmend_event_open") == 0)
    return command["received_at"] - began


def latencies_ms(field, service, events):
    bare, ours = [], []
    for _ in range(events):
        bare += [round_trip_s(field) for _ in range(20)]
        time.sleep(0.05)
        ours.append(one_event(field, service))
    return median(ours) * 1e3, median(bare) * 1e3


def memory_mb(service):
    processes = [psutil.Process(service.process.pid), *service.workers()]
    return sum(process.memory_info().rss for process in processes) / 1e6


def measure(broker, field, service, events):
    quiet, bare = latencies_ms(field, service, events)
    with flooding(broker.port, 5500) as sent:
        began, before = time.perf_counter(), service.metric(MEASUREMENTS)
        busy, _ = latencies_ms(field, service, events)
        rate = (service.metric(MEASUREMENTS) - before) / (time.perf_counter() - began)
    time.sleep(0.5)
    missed, megabytes = sent.value - service.metric(MEASUREMENTS), memory_mb(service)
    print(f"bare round trip: {bare:.2f} ms")
    return [
        verdict(
            f"first command: {quiet:.2f} ms, {quiet / bare:.1f} trips (25)", quiet <= 25 * bare
        ),
        verdict(
            f"{rate:,.0f} measurements a second, {missed:.0f} missed", rate >= 5000 and not missed
        ),
        verdict(
            f"first command then: {busy:.2f} ms, {busy / bare:.1f} trips (25)", busy <= 25 * bare
        ),
        verdict(f"daemon and worker: {megabytes:.0f} MB (500)", megabytes < 500),
    ]


def soak(broker, field, service, messages):
    samples, events = [], 0
    with flooding(broker.port, 6000):
        while (count := service.metric(MEASUREMENTS)) < messages:
            one_event(field, service)
            for index in range(100):
                field.client.publish(f"{PREFIX}switch/ghost-{events}-{index}/state", b"{}")
            events += 1
            time.sleep(0.3)
            samples.append((count, memory_mb(service)))
    early, late = (
        median(mb for count, mb in samples if low <= count / messages < low + 0.1)
        for low in (0.1, 0.9)
    )
    journal_mb = sum(path.stat().st_size for path in service.state_dir.iterdir()) / 1e6
    print(f"{count:,.0f} measurements and {events} faults; state folder {journal_mb:.1f} MB")
    text = f"memory {early:.1f} MB in the second tenth, {late:.1f} MB in the last (within 2%)"
    return [verdict(text, late < 1.02 * early)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=40)
    parser.add_argument("--soak", type=int, nargs="?", const=1_000_000, metavar="MESSAGES")
    args = parser.parse_args()
    ready = multiprocessing.get_context("spawn").Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker("mosquitto") as broker,
        running(echo, broker.port, ready),
        Controllers(NETWORK, broker.port) as field,
        Service(Path(folder), broker.url, "--return-delay", "0", "--journal-mb", "8") as service,
    ):
        field.client.subscribe("pong", 1)
        service.await_ready()
        ready.wait()
        if args.soak:
            met = soak(broker, field, service, args.soak)
        else:
            met = measure(broker, field, service, args.events)
    sys.exit(not all(met))
