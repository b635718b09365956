"""What a plan starts from, and what it must respect."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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
    """Plain arrays, so that it crosses to the solver process cheaply."""

    closed: Mask  # For each edge.
    operable: Mask  # For each edge.
    forbidden: Mask  # Nodes that must not be live. Whole zones; a source in one is out.
    faulted: Mask  # Edges that must not be closed with a live end.
    power_pu: Complexes  # Drawn at each node while it is live.
    # For each demand; nominal if absent. An unbalanced flow needs it to place power on phases, and
    # takes what `power_pu` holds beyond it as balanced load of constant power.
    demand_kva: Complexes | None = None
    meshed: bool = False  # What the grid feeds may have loops, and may join substations.
    ranges: Ranges | None = None  # A plan must hold for every demand within them.
    positions: Positions | None = None  # Of taps and capacitors. If absent, as they normally are.

    def demands(self, grid: Grid) -> Complexes:
        return grid.nominal_kva if self.demand_kva is None else self.demand_kva

    def scaled(self, factor: float) -> "Situation":
        demand_kva = None if self.demand_kva is None else self.demand_kva * factor
        return replace(self, power_pu=self.power_pu * factor, demand_kva=demand_kva)

    @property
    def nominal(self) -> "Situation":
        """The same, with every demand taken as certain."""
        return self if self.ranges is None else replace(self, ranges=None)

    @cached_property
    def fixed(self) -> Mask:
        """Edges that stay closed whatever the plan. They join nodes into zones."""
        return self.closed & ~self.operable


def with_demands(grid: Grid, situation: Situation, kva: Complexes) -> Situation:
    """What the nodes draw beyond their demands stays as it is."""
    power_pu = situation.power_pu + grid.node_power_pu(kva - situation.demands(grid))
    return replace(situation, power_pu=power_pu, demand_kva=kva)


def barrier(grid: Grid, situation: Situation) -> Mask:
    """Edges that must carry no supply: those that are faulted or touch a forbidden node."""
    near, far = situation.forbidden[grid.ends]
    return np.asarray(situation.faulted | near | far)


def locate(grid: Grid, elements: Iterable[str]) -> tuple[Mask, Mask]:
    """The nodes and the edges that faults on these elements put out of use."""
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
    """The whole zones of these nodes, and of those of these edges that cannot be opened."""
    seeds = nodes.copy()
    seeds[grid.ends[0, edges & fixed]] = True
    return reach(grid.graph, fixed, seeds)


def from_file(
    grid: Grid, faults: Iterable[str] = (), meshed: bool = False, tripped: Iterable[str] = ()
) -> Situation:
    """The state in the network file, with every controlled switch operable, and nominal demand.

    `tripped` has the ids of the switches that protection has opened since.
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
