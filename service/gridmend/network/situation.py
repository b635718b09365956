"""The conditions that a plan starts from: switch positions, faults, loads and constraints."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges
from gridmend.network.topology import reach
from gridmend_contracts import InputError


@dataclass(frozen=True, eq=False)
class Situation:
    """The network's present switch positions, faults and demands, and what may be switched.

    The fields are plain arrays, so that a situation is cheap to send to a worker process.
    """

    closed: Mask  # For each edge.
    operable: Mask  # For each edge: whether a plan may switch it.
    forbidden: Mask  # Nodes that must stay dead, in whole zones. A source among them is out of use.
    faulted: Mask  # Edges that must not be closed while either end is live.
    power_pu: Complexes  # For each node: the power that it draws while it is live.
    # The power of each demand, or None for nominal. The unbalanced power flow needs it to place
    # power on phases. Whatever `power_pu` holds beyond it is taken as balanced constant-power load.
    demand_kva: Complexes | None = None
    # Whether a plan may close loops and join substations. Islands stay radial.
    meshed: bool = False
    ranges: Ranges | None = None  # A plan must be safe for all demands within these ranges.
    positions: Positions | None = None  # Of taps and capacitors. None means their normal positions.
    # By edge: the setting groups that cannot be commanded. Any other breaker gets the group that
    # its direction of feed needs.
    fixed_groups: Mapping[int, int] = field(default_factory=dict)
    least_parallel_s: float = 0.0  # A tie that allows a shorter parallel than this is not used so.
    kept_live: Mask | None = None  # Nodes that no step may interrupt. The search ignores this.

    def demands(self, grid: Grid) -> Complexes:
        """Returns the kVA of each load and generator."""
        return grid.nominal_kva if self.demand_kva is None else self.demand_kva

    def scaled(self, factor: float) -> "Situation":
        """Returns a copy with `power_pu` and `demand_kva` multiplied by `factor`."""
        demand_kva = None if self.demand_kva is None else self.demand_kva * factor
        return replace(self, power_pu=self.power_pu * factor, demand_kva=demand_kva)

    @property
    def nominal(self) -> "Situation":
        """This situation without its uncertainty ranges."""
        return self if self.ranges is None else replace(self, ranges=None)

    @cached_property
    def fixed(self) -> Mask:
        """Marks the edges that are closed and cannot be operated. They join nodes into zones."""
        return self.closed & ~self.operable


def with_demands(grid: Grid, situation: Situation, kva: Complexes) -> Situation:
    """Returns the situation with a new kVA for each demand.

    Any power that a node draws in addition to its demands is kept.
    """
    power_pu = situation.power_pu + grid.node_power_pu(kva - situation.demands(grid))
    return replace(situation, power_pu=power_pu, demand_kva=kva)


def barrier(grid: Grid, situation: Situation) -> Mask:
    """Marks the edges that must carry no supply: those faulted or next to a forbidden node."""
    near, far = situation.forbidden[grid.ends]
    return np.asarray(situation.faulted | near | far)


def locate(grid: Grid, elements: Iterable[str]) -> tuple[Mask, Mask]:
    """Marks the nodes and the edges that faults on these elements put out of use."""
    nodes, edges = np.zeros(len(grid.node_names), bool), np.zeros(len(grid.edge_names), bool)
    for element in elements:
        if element in grid.edge_of:
            edges[grid.edge_of[element]] = True
            if element.startswith("switch:"):  # A faulted switch cannot isolate itself.
                nodes[grid.ends[:, grid.edge_of[element]]] = True
        elif element in grid.node_of:
            nodes[grid.node_of[element]] = True
        else:
            kind, _, name = element.partition(":")
            known = (*grid.edge_of, *grid.node_of)
            alike = next((each for each in known if each.lower() == element.lower()), None)
            hint = f" (did you mean {alike}?)" if alike else ""
            raise InputError(f"there is no {kind} {name!r} in the network{hint}")
    return nodes, edges


def spread(grid: Grid, fixed: Mask, nodes: Mask, edges: Mask) -> Mask:
    """Marks all the nodes in the zones that these faulted nodes and edges put out of use.

    A faulted edge takes its zone with it only if the edge is `fixed`, and so cannot be opened.
    """
    seeds = nodes.copy()
    seeds[grid.ends[0, edges & fixed]] = True
    return reach(grid.graph, fixed, seeds)


def from_file(
    grid: Grid, faults: Iterable[str] = (), meshed: bool = False, tripped: Iterable[str] = ()
) -> Situation:
    """Returns the situation that the network file describes, with these faults added.

    Every controlled switch is operable, and demand is nominal. `tripped` has the ids of switches
    that protection has opened.
    """
    nodes, edges = locate(grid, faults)
    operable = grid.switched & grid.controlled
    closed = grid.normally_closed & ~locate(grid, (f"switch:{name}" for name in tripped))[1]
    return Situation(
        closed=closed,
        operable=operable,
        forbidden=spread(grid, closed & ~operable, nodes, edges),
        faulted=edges,
        power_pu=grid.node_power_pu(grid.nominal_kva),
        meshed=meshed,
    )
