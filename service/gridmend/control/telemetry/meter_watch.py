"""Compares each voltage and current reading with the model, and picks out those that disagree.

Like `Meters`, this stands in front of the state machine, because readings come too fast for it. A
reading is compared only if it was made after the model last changed at that place.
"""

import math

import numpy as np

from gridmend.control.events import BackfeedMeasured, LimitsMeasured, PickupMeasured
from gridmend.control.model.stray_supply import metered_nodes
from gridmend.control.site import Site
from gridmend.control.state.execution import Closing
from gridmend.network.topology import DEAD, Tree, path_up
from gridmend.powerflow.estimation.readings import DEAD_BELOW_PU
from gridmend_contracts import Branch, Measurement
from gridmend_contracts.messages import by_phase

_MOST_BACKFED = 20  # With this many meters on record, another in the same area adds nothing.
_DEADBAND = 0.002  # In pu of voltage, or as a share of a rating.


class MeterWatch:
    """Turns the readings that contradict the model, or that are past a limit, into events."""

    def __init__(self, site: Site) -> None:
        grid = site.grid
        self._site = site
        self._supplies = {f"source:{s.id}" for s in grid.network.sources if s.kind == "grid"}
        self._nodes: dict[str, list[int]] = {}
        self._tree: Tree | None = None
        self._looked_at = -math.inf
        self._has_voltage = np.ones(len(grid.node_names), bool)
        self._changed_at = np.full(len(grid.node_names), -np.inf)
        # For meters that read dead while all seemed well: the times of the first and last reading.
        self._blind: dict[str, tuple[float, float]] = {}
        # The closes with a live reading below them. An earlier run saw to its own.
        self._verified = {(each.switch, each.at) for each in site.state.commands.closings}
        self._excess: dict[int, tuple[float, float, str]] = {}  # With its time and its meter.

    @property
    def has_news(self) -> bool:
        measured = self._site.state.measured
        return bool(self._excess or measured.excess or measured.disowned)

    def take(
        self, now: float, at: float, element: str, reading: Measurement
    ) -> list[BackfeedMeasured | PickupMeasured]:
        """Takes in a reading that was made at time `at`. Returns what must be known at once."""
        site = self._site
        if site.state.connection.broker != "synced" or element in self._supplies:
            return []
        if at < now - site.policy.stale_after:
            return []
        self.follow_model(now)
        if (k := site.grid.edge_of.get(element)) is not None and k < site.grid.branch_count:
            loading = self._loading(site.grid.network.branches[k], k, reading)
            self._note_excess(2 * len(self._has_voltage) + k, loading - 1, at, element)
        if reading.v_pu is None:
            return []
        nodes = self._nodes.get(element) or self._nodes.setdefault(
            element, metered_nodes(site.grid, element)
        )
        return self._take_voltage(at, element, nodes, by_phase(reading.v_pu))

    def follow_model(self, now: float) -> None:
        """Notes when each node last gained or lost its voltage in the model."""
        model = self._site.model
        if model.tree is not self._tree:
            has_voltage = model.tree.live | model.partly_live
            changed_at = max(self._site.state.switches.moved_at, self._looked_at)
            self._changed_at[has_voltage != self._has_voltage] = changed_at
            self._tree, self._has_voltage = model.tree, has_voltage
        self._looked_at = now

    def _take_voltage(
        self, at: float, element: str, nodes: list[int], v_pu: tuple[float, ...]
    ) -> list[BackfeedMeasured | PickupMeasured]:
        state, (near, far) = self._site.state, (nodes[0], nodes[-1])
        is_live = max(v_pu) >= DEAD_BELOW_PU
        if not is_live and (
            element in state.measured.backfed or element in state.measured.overruled
        ):
            return [BackfeedMeasured(element, False)]
        if at <= self._changed_at[near] or at <= self._changed_at[far]:
            return []
        if not (self._has_voltage[near] or self._has_voltage[far]):
            is_news = is_live and self._is_new_backfeed(element, near)
            return [BackfeedMeasured(element, True)] if is_news else []
        assert self._tree is not None
        if DEAD in (self._tree.parent[near], self._tree.parent[far]):
            return []  # The meter is at an open switch, or in an area that is partly live.
        if is_live:
            grid = self._site.grid
            self._blind.pop(element, None)
            self._note_excess(near, grid.v_min_pu[near] - min(v_pu), at, element)
            high = len(self._has_voltage) + near
            self._note_excess(high, max(v_pu) - grid.v_max_pu[near], at, element)
        elif self._is_all_well():
            self._blind[element] = self._blind.get(element, (at, at))[0], at
        return [*self._pickups(at, element, nodes, is_live)] if state.commands.closings else []

    def _is_all_well(self) -> bool:
        """Whether nothing hints at a trip whose report is still on its way."""
        state = self._site.state
        has_hints = state.incident or state.switches.lit_at or state.protection.reclosing
        return not (has_hints or self._site.switches.states.doubtful.any())

    def _is_blind(self, element: str) -> bool:
        """Whether a meter has read dead, on a live line, for longer than a trip takes to report."""
        first_at, last_at = self._blind.get(element, (0.0, 0.0))
        return last_at > first_at + self._site.policy.ack_timeout

    def _is_new_backfeed(self, element: str, node: int) -> bool:
        site, measured = self._site, self._site.state.measured
        if element in measured.backfed or element in measured.overruled:
            return False
        if len(measured.backfed) >= _MOST_BACKFED and site.model.backfed[node]:
            return False
        # A close of ours may show at the meters before the switch reports it.
        name = site.grid.node_names[node]
        return not any(name in command.picks_up for command in site.state.commands.pending.values())

    def _pickups(
        self, at: float, element: str, nodes: list[int], is_live: bool
    ) -> list[PickupMeasured]:
        """Returns what a reading says of the recent closes above it that no meter has borne out."""
        site, dead_since = self._site, self._site.state.measured.dead_since
        recent = [each for each in site.state.commands.closings if self._is_unverified(each, at)]
        if not recent or self._is_blind(element):
            return []
        assert self._tree is not None
        # A meter at a switch counts only for the closes that are above both its sides.
        above = set.intersection(*(set(path_up(self._tree, node)) for node in nodes))
        recent = [each for each in recent if site.grid.switch_edge(each.switch) in above]
        if is_live:
            self._verified.update((each.switch, each.at) for each in recent)
        # A dead reading is put down to the last of those closes.
        changed = recent if is_live else recent[-1:]
        return [
            PickupMeasured(each.switch, element, is_live)
            for each in changed
            if (each.switch in dead_since) == is_live
        ]

    def _is_unverified(self, closing: Closing, at: float) -> bool:
        policy = self._site.policy
        is_recent = closing.at < at < closing.at + policy.stale_after + policy.ack_timeout
        return (
            is_recent
            and bool(closing.picks_up)
            and (closing.switch, closing.at) not in self._verified
        )

    def _loading(self, branch: Branch, k: int, reading: Measurement) -> float:
        """Returns the reading as a share of the branch's normal rating, or 0 if it has none."""
        grid, loading = self._site.grid, 0.0
        from_kv, to_kv = grid.base_kv[grid.ends[:, k]].tolist()
        i_a = 0.0 if reading.i_a is None else max(map(abs, by_phase(reading.i_a)))
        if branch.rating_a:
            loading = i_a * from_kv / to_kv / branch.rating_a
        if branch.rating_kva:
            phases = 3 if grid.balanced else len(branch.phases)
            kva = i_a * phases * from_kv / math.sqrt(3)
            if reading.p_kw is not None:
                kva = math.hypot(sum(by_phase(reading.p_kw)), sum(by_phase(reading.q_kvar or 0.0)))
            loading = max(loading, kva / branch.rating_kva)
        return loading

    def _note_excess(self, limit: int, excess: float, at: float, element: str) -> None:
        if excess > 0:
            self._excess[limit] = float(excess), at, element
        elif self._excess:
            self._excess.pop(limit, None)

    def flush(self, now: float) -> LimitsMeasured | None:
        """Returns the readings that are past a limit, if they have changed."""
        state = self._site.state
        moved_at, told = state.switches.moved_at, state.measured.excess
        since = max(moved_at, now - self._site.policy.stale_after)
        self._excess = {limit: seen for limit, seen in self._excess.items() if seen[1] > since}
        self._verified &= {(each.switch, each.at) for each in state.commands.closings}
        named = (
            limit
            for limit, seen in self._excess.items()
            if f"contradicted:{seen[2]}" in state.senders.problems
        )
        disowned = tuple(named)
        excess = {
            limit: round(seen[0], 5)
            for limit, seen in self._excess.items()
            if limit not in disowned
        }
        is_same = excess.keys() == told.keys() and all(
            abs(value - told[limit]) < _DEADBAND for limit, value in excess.items()
        )
        is_same &= disowned == state.measured.disowned
        if is_same and (not excess or moved_at == state.measured.excess_after):
            return None
        return LimitsMeasured(excess, moved_at, disowned)
