"""Traces the network's connections, to find supply, loops and the paths that feed a fault.

"Above" means towards the source. A tie is a branch whose switch is normally open. A reference is
the generator that holds an island's voltage.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass

from gridmend_contracts import Network
from gridmend_contracts.elements import split_element

_Link = tuple[str, str | None, str]
"""A branch, its switch, and the bus beyond it."""


@dataclass(frozen=True)
class Feed:
    """One path by which current flows from a source to a fault."""

    fault: str
    source: str
    switches: tuple[str, ...]
    """The switches on the path, in order from the fault back to the source."""
    parallel: frozenset[str] = frozenset()
    """The switches of any loops that the path runs through, which share the fault current."""

    @property
    def carrying(self) -> frozenset[str]:
        return self.parallel.union(self.switches)


@dataclass(frozen=True)
class Tree:
    """The supply paths from the grids and the islands' references, in one switching state."""

    source_of: dict[str, str]
    """The source that feeds each live bus."""
    upstream: dict[str, tuple[str, str]]
    """The branch that feeds each live bus, and the bus at its other end."""
    branches: frozenset[str]
    """The branches that are closed and live."""
    chords: tuple[str, ...]
    """The branches that close a loop or join two grid sources.

    If a loop contains a tie, then its chord is a tie.
    """
    references: tuple[str, ...] = ()
    """The generators that each hold the voltage of an island."""

    def branches_above(self, bus: str) -> Iterator[str]:
        while bus in self.upstream:
            branch, bus = self.upstream[bus]
            yield branch


class Topology:
    """The network's fixed connections."""

    def __init__(self, network: Network) -> None:
        self.switches = {switch.id: switch for switch in network.switches}
        self.sources = {source.id: source for source in network.sources}
        self.loads = {load.id: load for load in network.loads}
        self.ends = {branch.id: (branch.from_bus, branch.to_bus) for branch in network.branches}
        self.branch_switch = {s.branch: s.id for s in network.switches if s.branch}
        self.load_switch = {s.load: s.id for s in network.switches if s.load}
        self.ties = {s.branch for s in network.switches if s.branch and not s.closed}
        """The branches that are open in the normal state."""
        self.relays = [
            s
            for s in network.switches
            if s.interrupt_a or s.pickup_a or s.ground_pickup_a or s.setting_groups
        ]
        """The breakers and fuses that have a rating or a setting."""
        self._links: dict[str, list[_Link]] = {bus.id: [] for bus in network.buses}
        for branch, (one, other) in self.ends.items():
            self._links[one].append((branch, self.branch_switch.get(branch), other))
            self._links[other].append((branch, self.branch_switch.get(branch), one))

    def trace(self, opened: Set[str], grids: Iterable[str], forming: Iterable[str] = ()) -> Tree:
        """Returns the supply paths when the `opened` switches are open.

        The grids are traced first. Each `forming` generator then starts an island, unless an
        earlier source already reaches it.
        """
        tree = self._spread(opened, grids)
        for source in forming:
            if self.sources[source].bus not in tree.source_of:
                island = self._spread(opened, [source])
                tree = Tree(
                    tree.source_of | island.source_of,
                    tree.upstream | island.upstream,
                    tree.branches | island.branches,
                    tree.chords + island.chords,
                    (*tree.references, source),
                )
        return tree

    def _spread(self, opened: Set[str], sources: Iterable[str]) -> Tree:
        """Traces supply outwards from some sources, breadth first."""
        source_of = {self.sources[source].bus: source for source in sources}
        upstream: dict[str, tuple[str, str]] = {}
        branches: set[str] = set()
        chords = []
        queue = deque(source_of)
        # Ties are crossed last, so that a loop of the normal state is traced without any tie.
        ties: deque[tuple[str, list[_Link]]] = deque()
        while queue or ties:
            crossing = not queue
            bus, links = ties.popleft() if crossing else (queue[0], self._links[queue.popleft()])
            for branch, switch, beyond in links:
                if switch in opened or branch in branches:
                    continue
                if branch in self.ties and not crossing:
                    ties.append((bus, [(branch, switch, beyond)]))
                    continue
                branches.add(branch)
                if beyond in source_of:
                    chords.append(branch)
                else:
                    source_of[beyond], upstream[beyond] = source_of[bus], (branch, bus)
                    queue.append(beyond)
        return Tree(source_of, upstream, frozenset(branches), tuple(chords))

    def reach(self, opened: Set[str], bus: str) -> set[str]:
        """Returns the buses that are connected to this bus, whether they are live or dead."""
        found, stack = {bus}, [bus]
        while stack:
            for _, switch, beyond in self._links[stack.pop()]:
                if switch not in opened and beyond not in found:
                    found.add(beyond)
                    stack.append(beyond)
        return found

    def loop(self, tree: Tree, chord: str) -> tuple[str, ...]:
        """The branches of the loop that a chord closes."""
        one, other = (set(tree.branches_above(bus)) for bus in self.ends[chord])
        return tuple(sorted((one ^ other) | {chord}))

    def parallel_s(self, loop: Iterable[str]) -> float:
        """Returns how long the network allows this loop to stay closed, which may be zero."""
        switches = (self.switches[s] for s in map(self.branch_switch.get, loop) if s)
        return min((s.parallel_s for s in switches if s.parallel_s), default=0.0)

    def buses_beside(self, switch: str) -> tuple[str, ...]:
        target = self.switches[switch]
        return self.ends[target.branch] if target.branch else (self.loads[str(target.load)].bus,)

    def switches_above(self, tree: Tree, bus: str) -> tuple[str, ...]:
        """Returns the switches between a live bus and its source, the nearest first."""
        found = (self.branch_switch.get(branch) for branch in tree.branches_above(bus))
        return tuple(switch for switch in found if switch)

    def buses_of(self, element: str) -> tuple[str, ...]:
        kind, name = split_element(element)
        match kind:
            case "bus":
                return (name,)
            case "load":
                return (self.loads[name].bus,)
            case "source":
                return (self.sources[name].bus,)
            case "switch":
                return self.buses_beside(name)
            case "branch":
                return self.ends[name]

    def breaker_of(self, feed: Feed) -> str | None:
        """The nearest breaker or fuse above the fault."""
        return next((s for s in feed.switches if self.switches[s].kind != "load_break"), None)

    def feeds(self, tree: Tree, fault: str) -> Iterator[Feed]:
        """Yields a path of fault current for each end of the faulted element that has supply."""
        kind, name = split_element(fault)
        branch, last = None, None
        if kind == "switch":
            branch = self.switches[name].branch
        elif kind == "branch":
            if name not in tree.branches:
                return
            # A faulted branch's own switch can interrupt the current. A faulted switch cannot.
            branch, last = name, self.branch_switch.get(name)
        for bus in self.buses_of(fault):
            through_fault = bus in tree.upstream and tree.upstream[bus][0] == branch
            if bus in tree.source_of and not through_fault:
                above = self.switches_above(tree, bus)
                yield Feed(
                    fault,
                    tree.source_of[bus],
                    (last, *above) if last else above,
                    self._parallel(tree, {branch, *tree.branches_above(bus)}),
                )

    def _parallel(self, tree: Tree, path: Set[str | None]) -> frozenset[str]:
        """Returns the switches of the loops that share the fault current on `path`.

        A loop carries current if it shares a branch with the path, or with another loop that
        carries current.
        """
        loops = [set(self.loop(tree, chord)) for chord in tree.chords]
        meshed: set[str] = set()
        while met := [loop for loop in loops if not loop.isdisjoint(path | meshed)]:
            meshed.update(*met)
            loops = [loop for loop in loops if not loop <= meshed]
        return frozenset(filter(None, map(self.branch_switch.get, meshed)))
