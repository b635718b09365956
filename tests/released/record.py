"""Records what this version offers, for the tests of every later one.

Run it at a release, with that version's sample files in its folder:
`PYTHONPATH=tests python tests/released/record.py`. An earlier version's folder is never edited.
"""

import argparse
from importlib.metadata import version
from pathlib import Path

import gridmend
import gridmend_contracts
from gridmend.cli import build_parser
from gridmend.formats import read_network
from gridmend.runtime.config import Config
from gridmend.runtime.journal.schema import VERSION
from gridmend.runtime.monitoring.observer import Observer
from gridmend_contracts import Network, Plan, topics
from gridmend_contracts.overlay import Overlay
from gridmend_contracts.scenario import Scenario
from gridmend_contracts.sparkplug import SparkplugMapping
from support.bench import Bench


def surface():
    """Every public name, one a line."""
    names = {f"python {name}" for name in gridmend_contracts.__all__}
    names |= {f"python gridmend.{name}" for name in gridmend.__all__}
    names |= {f"python topics.{name}" for name in topics.__all__}
    names |= {f"topic {c.pattern} {c.body.__name__} retained={c.retained}" for c in topics.CHANNELS}
    for model in (Network, Overlay, Scenario, SparkplugMapping, Config, Plan):
        names |= set(_fields(model))
    for channel in topics.CHANNELS:
        names |= set(_fields(channel.body))
    [commands] = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            flag = f"command {command} {(action.option_strings or [action.dest])[-1]}"
            names |= {flag, *(f"{flag} = {choice}" for choice in action.choices or ())}
    for family in Observer().registry.collect():
        if family.name.startswith("gridmend_"):
            metric = f"metric {family.name} {family.type}"
            labels = (pair for sample in family.samples for pair in sample.labels.items())
            names |= {metric, *(f"{metric} {k} = {v}" for k, v in labels if k not in _VARYING)}
    return names


_VARYING = ("version", "le")


def _fields(model):
    schema = model.model_json_schema()
    for owner, part in ({model.__name__: schema} | schema.get("$defs", {})).items():
        for name, field in part.get("properties", {}).items():
            yield f"field {owner}.{name}"
            for form in field.get("anyOf", [field]):
                values = [form["const"]] if "const" in form else form.get("enum", ())
                yield from (f"field {owner}.{name} = {value}" for value in values)


def journal(folder):
    """One event that is over. Then one that is open, with an island, latches and a changed mode."""
    network = read_network(folder / "network.json", folder / "overlay.toml")
    bench = Bench(network, ack_timeout=4, return_delay=10, cold_load_factor=1.2)
    bench.send("load/c/state", p_kw=None)
    bench.measure("load:b", p_kw=90.0)
    bench.measure("source:battery", soc=0.8)
    bench.trip("sa", fault="bus:a")
    bench.run(5)
    bench.fault("bus:a", active=False)
    bench.run(30)
    bench.send("controller/c/status", online=False)
    bench.measure("source:t", v_pu=0.0)
    bench.stuck.add("c")
    bench.trip("sa", fault="bus:a")
    bench.run(30)
    bench.report("a", closed=False)
    bench.ask("mode", mode="advise")
    bench.run(1)
    bench.start()
    bench.run(1)
    lines = bench.service.journal._db.iterdump()
    return "\n".join([f"PRAGMA user_version = {VERSION};", *lines, ""])


if __name__ == "__main__":
    folder = Path(__file__).parent / version("gridmend")
    (folder / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface())))
    (folder / "journal.sql").write_text(journal(folder))
