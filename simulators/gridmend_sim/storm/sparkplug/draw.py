"""Puts some controllers of a storm that is already drawn behind Sparkplug edge nodes.

These draws have a `Random` of their own, so the rest of a seed's storm is the same without them.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from random import Random
from typing import get_args

from gridmend_contracts import scenario as events
from gridmend_sim.storm.draw import Draw
from gridmend_sim.storm.model import Storm
from gridmend_sim.storm.sparkplug.model import EdgeNode, Forwarding


def has_sparkplug(seed: int) -> bool:
    """Whether a seed's storm uses Sparkplug by default, which one seed in seven does.

    Other settings repeat every 2 or 10 seeds, so Sparkplug meets every combination of them.
    """
    return seed % 7 == 6


def _with_relay_reports(storm: Storm, draw: Draw) -> Iterator[str]:
    """Yields the switches that report a shed, a pole or a setting group, which nodes do not."""
    played = storm.scenario.events
    single_pole = any(isinstance(event, events.Fault) and event.phase for event in played)
    yield from (event.switch for event in played if isinstance(event, events.Shed))
    for switch in draw.network.switches:
        if switch.setting_groups or (single_pole and switch.kind == "breaker"):
            yield switch.id


def with_sparkplug(storm: Storm, draw: Draw) -> Storm:
    """Returns the storm with some of its switch controllers replaced by edge nodes.

    `draw` must be the `Draw` that made the storm, since it holds the times and places of the
    faults.
    """
    draw = copy(draw)
    random = draw.random = Random(f"sparkplug {storm.seed}")
    network, share = draw.network, random.choice((0.3, 0.6, 1.0))
    # A controller that has other equipment too stays native.
    others = {*map(events.controller_of, network.sources), *draw.stations.values()}
    others.update(load.id for load in network.loads if load.min_kw is not None)
    others.update(map(draw.controller, _with_relay_reports(storm, draw)))
    candidates = [
        c for c in dict.fromkeys(map(draw.controller, draw.controlled)) if c not in others
    ]
    chosen = [controller for controller in candidates if random.random() < share] or candidates[:1]
    nodes = tuple(
        EdgeNode(
            name=f"node-{at}",
            controller=controller,
            switches=tuple(s for s in draw.controlled if draw.controller(s) == controller),
            by_exception=random.random() < 0.6,
            names_commands=random.random() < 0.3,
            forwarding=random.choice((None, *get_args(Forwarding))),
            # A stall looks like a very late report, which needs `lossy_reports`.
            stalls=storm.settings.lossy_reports and random.random() < 0.6,
            rebirths_s=tuple(min(draw.moment_s(), storm.calm_s) for _ in draw.times(2)),
        )
        for at, controller in enumerate(chosen)
    )
    # Edge nodes send no JSON, so the JSON quirks are taken off their controllers.
    quirks = replace(
        storm.quirks,
        spellings={s: how for s, how in storm.quirks.spellings.items() if s not in chosen},
        garblings=tuple(g for g in storm.quirks.garblings if g.controller not in chosen),
        noises=tuple(n for n in storm.quirks.noises if draw.controller(n.switch) not in chosen),
    )
    return replace(storm, quirks=quirks, edge_nodes=nodes)
