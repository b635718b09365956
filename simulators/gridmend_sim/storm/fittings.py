"""Fits a network with the data that the acceptance cases need, for both the service and the plant.

A fitting adds manual switches, ties that allow a brief parallel, reclosers with settings, or
several of these. The figures are derived from the network's normal state, which meets them, so that
they bind in some transfers and not in others. Data that the network already has is left alone.

There are only a few fittings, so that their models can be built once and used for many storms.
"""

from random import Random
from typing import Any

from gridmend_contracts import Network, SettingGroup
from gridmend_sim.physics.fault_study import has_fault_data
from gridmend_sim.plant import Plant
from gridmend_sim.relay_limits import REACH

_FITTINGS = 3 * (("crews",), ("parallels",), ("relays",)) + (
    ("crews", "parallels"),
    ("parallels", "relays"),
    ("crews", "parallels", "relays"),
)
_FITTED_SHARE = 0.3
_MOST_RECLOSERS = 4

_Changes = dict[str, dict[str, Any]]
"""New fields for some switches, by their ids."""


def fitting_of(seed: int) -> int | None:
    """Returns the number of the fitting that a seed's storm runs on, if any."""
    random = Random(f"fitting {seed}")
    return random.randrange(len(_FITTINGS)) if random.random() < _FITTED_SHARE else None


def fitted(network: Network, number: int) -> Network:
    """Returns the network with one fitting. A network that can form islands gets only customers."""
    random = Random(f"fitted {number}")
    wanted = () if any(source.grid_forming for source in network.sources) else _FITTINGS[number]
    if "relays" in wanted and not has_fault_data(network):
        network = _with_fault_levels(network, random)
    for name, fit in (("relays", _reclosers), ("parallels", _parallels), ("crews", _manual)):
        if name in wanted:
            changes = fit(Plant(network), random)
            switches = (s.model_copy(update=changes.get(s.id)) for s in network.switches)
            network = network.model_copy(update={"switches": tuple(switches)})
    loads = (x.model_copy(update={"customers": random.randint(1, 50)}) for x in network.loads)
    return network.model_copy(update={"loads": tuple(loads)})


def _with_fault_levels(network: Network, random: Random) -> Network:
    """Gives each grid source a short-circuit power of 20 to 60 times the network's load."""
    load_mva = sum(abs(load.total_kva) for load in network.loads) / 1000
    level = {"fault_mva": max(load_mva, 1) * random.uniform(20, 60)}
    sources = (
        s if s.kind != "grid" or s.fault_mva or s.r_ohm or s.x_ohm else s.model_copy(update=level)
        for s in network.sources
    )
    return network.model_copy(update={"sources": tuple(sources)})


def _manual(plant: Plant, random: Random) -> _Changes:
    share = random.choice((0.3, 0.6))
    plain = (s for s in plant.network.switches if s.kind == "load_break" and s.branch)
    chosen = [s for s in plain if not s.parallel_s and random.random() < share]
    return {switch.id: {"controlled": False, "controller": None} for switch in chosen}


def _parallels(plant: Plant, random: Random) -> _Changes:
    """Lets most ties make a parallel. The shorter time is too short for some storms' timeouts."""
    changes, most_s = {}, random.choice((12.0, 30.0))
    for switch in plant.network.switches:
        is_tie = switch.branch and switch.controlled and not (switch.closed or switch.parallel_s)
        if is_tie and random.random() < 0.8:
            changes[switch.id] = {"parallel_s": most_s}
    for switch in plant.network.switches if changes else ():
        if switch.branch and not switch.parallel_s and random.random() < 0.3:
            angle_deg = max(plant.angle_deg(random.choice([*changes])), 0.1)
            changes.setdefault(switch.id, {})["parallel_angle_deg"] = angle_deg
    return changes


def _reclosers(plant: Plant, random: Random) -> _Changes:
    """Makes reclosers of some switches that lead to a tie, since a transfer changes their duty."""
    topology, tree = plant.topology, plant.tree
    ends = (bus for tie in sorted(topology.ties) for bus in topology.ends[tie])
    above = dict.fromkeys(s for bus in ends for s in topology.switches_above(tree, bus))
    free = [s for s in above if topology.switches[s].controlled and topology.switches[s].branch]
    chosen = [] if topology.relays else random.sample(free, min(len(free), _MOST_RECLOSERS))
    return {switch: _settings(plant, switch, random) for switch in chosen}


def _settings(plant: Plant, switch: str, random: Random) -> dict[str, Any]:
    """Returns a recloser's settings, of which one is close to what the normal state needs."""
    branch = str(plant.topology.switches[switch].branch)
    start, end = plant.topology.ends[branch]
    below = [bus for bus in plant.tree.source_of if branch in plant.tree.branches_above(bus)]
    currents, flow = plant.fault_currents((start, end, *below)), plant.flow(branch)
    if not (currents and flow):
        return {"kind": "breaker"}
    faults_a = [
        [at.all_phases_a, at.between_phases_a or at.all_phases_a, *at.to_ground_a.values()]
        for at in currents.values()
    ]
    # The pickup must stay clear of load, and must see the farthest fault.
    least_a = max(flow.from_a, 1) * random.uniform(1.3, 2)
    most_a = min(map(min, faults_a)) / REACH / random.uniform(1.1, 1.4)
    tight = random.choice(("interrupting", "pickup", "reach", "groups", "groups"))
    settings: dict[str, Any] = {"kind": "breaker"}
    if tight == "interrupting":
        settings["interrupt_a"] = max(map(max, faults_a)) * 1.1
    elif least_a < most_a:
        settings["pickup_a"] = most_a if tight == "reach" else least_a
    if tight == "groups" and least_a < most_a:
        forward = plant.tree.upstream.get(end, ("",))[0] == branch
        other_a = random.uniform(least_a, most_a)
        settings["setting_groups"] = (
            SettingGroup(group=1, feed="forward" if forward else "reverse"),
            SettingGroup(group=2, feed="reverse" if forward else "forward", pickup_a=other_a),
        )
    return settings
