"""Works out which phases reach each live bus."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridmend_contracts import Branch, Network
from gridmend_sim.physics.topology import Tree

_Needs = dict[int, frozenset[int]]
"""For each phase at a branch's far end, the phases at the near end that must be live to feed it."""


def partial_ends(network: Network) -> Iterator[tuple[str, str]]:
    """Each branch that has fewer phases than a bus at its end, with that bus."""
    count = {bus.id: len(bus.phases) for bus in network.buses}
    for branch in network.branches:
        for bus, phases in ((branch.from_bus, branch.phases), (branch.to_bus, branch.to_phases)):
            if len(phases) < count[bus]:
                yield branch.id, bus


class Conductors:
    """Traces supply phase by phase, to find the buses that are fed without all their phases."""

    def __init__(self, network: Network) -> None:
        self.partial = tuple(partial_ends(network))
        self._phases = {bus.id: frozenset[int](bus.phases) for bus in network.buses}
        self._given = {source.id: set[int](source.phases) for source in network.sources}
        self._links: dict[str, list[tuple[str, str, _Needs]]] = defaultdict(list)
        for branch in network.branches:
            onward, back = _needs(branch)
            self._links[branch.from_bus].append((branch.id, branch.to_bus, onward))
            self._links[branch.to_bus].append((branch.id, branch.from_bus, back))

    def absent(self, tree: Tree) -> dict[str, frozenset[int]]:
        """Returns the missing phases of each live bus that lacks any, from the sources outwards."""
        live: dict[str, set[int]] = {
            bus: set() if bus in tree.upstream else set(self._given[source])
            for bus, source in tree.source_of.items()
        }
        roots = [bus for bus, phases in live.items() if phases]
        narrowed = (tree.upstream.get(bus, ("",))[0] == branch for branch, bus in self.partial)
        if not any(narrowed) and all(live[bus] == self._phases[bus] for bus in roots):
            return {}
        # In a loop the other phases may come the other way round, so the tree is not enough.
        while roots:
            bus = roots.pop()
            for branch, beyond, needs in self._links[bus]:
                if branch in tree.branches:
                    passed = {phase for phase, needed in needs.items() if needed <= live[bus]}
                    if not passed <= live[beyond]:
                        live[beyond] |= passed
                        roots.append(beyond)
        return {bus: lacks for bus in live if (lacks := self._phases[bus] - live[bus])}


def _needs(branch: Branch) -> tuple[_Needs, _Needs]:
    """Returns how a branch's phases depend on each other: fed from its from bus, and fed back."""
    start, end = branch.phases, branch.to_phases
    coupled = np.eye(len(start), dtype=bool)
    if given := branch.admittance:
        first = len(branch.conductors[0])
        across = np.hypot(given.g_s, given.b_s)[: len(start), first : first + len(end)]
        coupled = across > 1e-6 * across.max()
    return (
        {p: frozenset(np.compress(coupled[:, at], start).tolist()) for at, p in enumerate(end)},
        {p: frozenset(np.compress(coupled[at], end).tolist()) for at, p in enumerate(start)},
    )
