"""Estimates the demands from a set of measurements, by weighted least squares."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.powerflow.estimation.bad_data import Explanations, Findings
from gridmend.powerflow.estimation.feedback import Patterns, slopes_in_steps, some_of, weak_patterns
from gridmend.powerflow.estimation.least_squares import BLOCK_ROWS, Equations, Fit
from gridmend.powerflow.estimation.predictions import Prediction, predict
from gridmend.powerflow.estimation.prior import Prior, build_prior
from gridmend.powerflow.estimation.readings import (
    ACTIVE,
    CURRENT,
    VOLTAGE,
    Contradiction,
    Places,
    Readings,
    flow_meters_above,
    sort_readings,
)
from gridmend.powerflow.estimation.steps import Steps, finish
from gridmend.powerflow.flow import Flow, solve_flow
from gridmend_contracts import Measurement

_MOST_PASSES, _MOST_ROUNDS, _MOST_HALVINGS = 3, 6, 4
_SETTLED = 1e-3  # The change in the demands, as a fraction of them, at which the rounds end.
_FAR_PU = 0.02  # If the fit moves a voltage by more than this, the sensitivities are renewed.
_MODEL_ERROR, _LEAST_ERROR_PU = 0.003, 1e-5
_MOST_START = 3.0  # Times the file's value. A higher demand may come from a wrong meter.
_NEAR_LEVEL = 0.1
_DEAD_PHASE = 0.02


@dataclass(frozen=True)
class Snapshot:
    """The measurements of one state of the network, and what else is known of that state."""

    tree: Tree
    positions: Positions
    measurements: Mapping[str, Measurement]  # By element.
    expected_kva: Complexes  # For each demand: its power if nothing were measured.
    silent_taps: Mask  # For each regulator: whether its tap is only a guess.
    # Demands that stay as expected unless they have a meter, besides the generators. Any
    # difference that the measurements show there goes to the loads beside them.
    held: Mask | None = None
    start_kva: Complexes | None = None  # A first guess, such as the last estimate.
    contradicted: Mapping[str, Contradiction] = field(default_factory=dict)  # Found earlier.


class Estimate(NamedTuple):
    """The demands that fit the measurements best, and the meters that do not fit."""

    kva: Complexes  # For each demand, at rated voltage.
    meters: list[str]
    # For each demand: the index in `meters` of its own meter, or else of the nearest flow meter
    # above it. Meters that were left out do not count. It is -1 if there is none.
    meter_of: Indices
    disputed: Mask  # For each demand: whether that meter would have been one that was left out.
    contradicted: dict[str, Contradiction]
    cleared: set[str]  # The meters that were contradicted earlier, and that now agree.
    lacks_phase: bool  # Whether a flow meter reads nothing on a phase that should carry load.


def estimate(grid: Grid, snapshot: Snapshot) -> Estimate | None:
    """Returns the estimate, or None if the power flow has no solution to start from."""
    return finish(estimate_in_steps(Places(grid), snapshot))


def estimate_in_steps(places: Places, snapshot: Snapshot) -> Steps[Estimate | None]:
    """Does the work of `estimate` in steps, each about as long as one power flow."""
    grid, tree, expected = places.grid, snapshot.tree, snapshot.expected_kva
    readings = yield from sort_readings(places, tree, snapshot.measurements, expected)
    yield
    prior = build_prior(grid, tree, readings, snapshot.silent_taps)
    yield
    solver = _Solver(grid, snapshot, readings, prior)
    if not (yield from solver.start()):
        return None
    for _ in range(_MOST_PASSES):
        v_pu = solver.flow.v_pu
        findings = yield from solver.run_pass()
        if abs(solver.flow.v_pu - v_pu).max() < _FAR_PU:
            break

    rows, left_out = readings.rows, list(findings.left_out)
    own = np.where(np.isin(readings.meter_of, left_out), -1, readings.meter_of)
    first = meter_of = _meters_above(grid, tree, rows, readings.meter_of)
    if left_out:
        meter_of = _meters_above(grid, tree, rows[~np.isin(rows["meter"], left_out)], own)
    kva = np.where(own >= 0, readings.read_kva, solver.kva)
    held = grid.nominal_kva.real <= 0
    held = (held if snapshot.held is None else held | snapshot.held) & (own < 0)
    disputed = (first != meter_of) | readings.refused
    held &= ~((readings.meter_of >= 0) | readings.refused) | (grid.nominal_kva.real <= 0)
    flowing = {*rows["meter"][rows["quantity"] != VOLTAGE].tolist(), *readings.meter_of.tolist()}
    with_voltage = set(rows["meter"].tolist())
    tested = {
        name
        for meter, name in enumerate(readings.names)
        if (what := snapshot.contradicted.get(name))
        and meter in (with_voltage if what.quantity == "voltage" else flowing)
    }
    found = readings.self_evident | findings.contradicted
    return Estimate(
        _with_held(kva, expected, held, (own < 0) & ~held, meter_of),
        readings.names,
        meter_of,
        disputed,
        {readings.names[meter]: what for meter, what in found.items()},
        tested - {readings.names[meter] for meter in (*found, *left_out)},
        _lacks_phase(rows, solver.first_size),
    )


class _Solver:
    """Gauss-Newton iteration on the AC power flow, with the taps held where they are."""

    flow: Flow
    first_size: Floats
    _predicted: Prediction

    def __init__(self, grid: Grid, snapshot: Snapshot, readings: Readings, prior: Prior) -> None:
        self._grid, self._snapshot, self._readings, self._prior = grid, snapshot, readings, prior
        self.kva = prior.mean_kva
        self._is_load = (grid.nominal_kva.real > 0) & (readings.meter_of < 0)
        # The power flow itself sets the reactive power of a generator that regulates its voltage.
        self._holders = grid.circuit.legs["demand"][grid.circuit.legs["holder"] >= 0]

    def start(self) -> Steps[bool]:
        """Solves a first power flow, with no demand that a wrong meter may have made absurd."""
        snapshot, nominal = self._snapshot, self._grid.nominal_kva
        guess = self.kva if snapshot.start_kva is None else snapshot.start_kva
        guess = np.where(self._readings.meter_of >= 0, self.kva, guess)
        guess = np.where(abs(guess) > _MOST_START * abs(nominal), nominal, guess)
        for kva in guess, nominal, nominal / 2:
            if (yield from self._try(kva, None)):
                self.first_size = self._predicted.size
                yield from self._match_level()
                return True
        return False

    def _match_level(self) -> Steps[None]:
        """Scales the loads to the median flow meter, so that the first sensitivities are good."""
        rows, modelled = self._readings.rows, self._predicted.value
        usable = (rows["quantity"] == ACTIVE) & (modelled > 0) & (rows["value"] > 0)
        if usable.any() and self._is_load.any():
            level = min(float(np.median(rows["value"][usable] / modelled[usable])), _MOST_START)
            if abs(level - 1) > _NEAR_LEVEL:
                yield from self._move((level - 1) * self.kva * self._is_load)

    def run_pass(self) -> Steps[Findings]:
        """Works out the sensitivities, deals with bad data, and iterates to the best fit."""
        readings, prior, rows = self._readings, self._prior, self._readings.rows
        model_error = _MODEL_ERROR * self._predicted.size * (rows["quantity"] != VOLTAGE)
        errors = np.hypot(rows["error"], model_error) + _LEAST_ERROR_PU
        explanations = Explanations(self._grid, self._snapshot.tree, readings, prior, errors)
        yield from explanations.prepare()
        equations, feedback = Equations(), (yield from self._feedback())
        for start in range(0, len(rows), BLOCK_ROWS):
            block = yield from self._equations(slice(start, start + BLOCK_ROWS), errors, *feedback)
            basis = yield from equations.add(block)
            yield
            explanations.weigh(basis)

        def solution() -> Floats:
            misses = (rows["value"] - self._predicted.value) / errors
            return np.concatenate((prior.unknowns(self.kva), misses))

        fit, before = Fit(equations, len(prior.lowest) + len(rows)), self._snapshot.contradicted
        earlier = {at: before[name] for at, name in enumerate(readings.names) if name in before}
        yield from explanations.adopt_best(fit, solution(), earlier)
        last_change = np.zeros_like(self.kva)
        for _ in range(_MOST_ROUNDS):
            misfit, allowed = yield from fit.solve(solution())
            kva = prior.demands((misfit + allowed)[: len(prior.lowest)])
            change = np.where(self._is_load & (kva.real < 0), 0, kva) - self.kva
            change.imag[self._holders] = 0
            if np.vdot(last_change, change).real < -abs(np.vdot(last_change, last_change)) / 2:
                change /= 2  # The steps are overshooting.
            last_change = change
            if abs(change).sum() <= _SETTLED * abs(self.kva).sum():
                self.kva = self.kva + change
                break
            if not (yield from self._move(change)):
                self.kva = self.kva + change  # The readings still count, though no flow fits them.
                break
        return explanations.findings

    def _move(self, change: Complexes) -> Steps[bool]:
        for halvings in range(_MOST_HALVINGS):
            if (yield from self._try(self.kva + change / 2**halvings, self.flow)):
                return True
        return False

    def _try(self, kva: Complexes, near: Flow | None) -> Steps[bool]:
        """Takes these demands as the present guess, if their power flow has a solution."""
        if solved := (yield from self._solve(kva, near)):
            self.kva, (self.flow, self._predicted) = kva, solved
        return solved is not None

    def _solve(self, kva: Complexes, near: Flow | None) -> Steps[tuple[Flow, Prediction] | None]:
        grid, tree, positions = self._grid, self._snapshot.tree, self._snapshot.positions.held()
        yield
        flow = solve_flow(grid, tree, grid.node_power_pu(kva), kva, positions, near)
        if flow is None:
            return None
        predicted = yield from predict(grid, tree, flow, self._readings.rows)
        yield
        return flow, predicted

    def _feedback(self) -> Steps[tuple[Patterns, Floats]]:
        """Returns the patterns for which the sensitivities are poor, and their true effects."""
        grid, tree, effects = self._grid, self._snapshot.tree, []
        patterns = yield from weak_patterns(grid, tree, self.flow, self.kva, self._prior.phase)
        for change in patterns.changes.view(np.complex128):
            if solved := (yield from self._solve(self.kva + change, self.flow)):
                effects.append(solved[1].value - self._predicted.value)
            else:  # The flow is at the edge of collapse.
                effects = []
                break
        count, rows = len(effects), len(self._readings.rows)
        kept = Patterns(patterns.changes[:count], patterns.amounts[:count])
        return kept, np.reshape(effects, (count, rows)).T

    def _equations(
        self, some: slice, errors: Floats, patterns: Patterns, effects: Floats
    ) -> Steps[Floats]:
        """Returns one block of equations: how each row depends on the unknowns and its error."""
        prior, count = self._prior, len(self._prior.lowest)
        probes = some_of(self._predicted.probes, some)
        found = yield from slopes_in_steps(self._grid, self._snapshot.tree, self.flow, probes)
        by_demand = found.view(np.float64)
        by_demand += (effects[some] - by_demand @ patterns.changes.T) @ patterns.amounts
        yield
        block = np.zeros((len(by_demand), count + len(errors)))
        block[:, :count] = by_demand @ prior.on_demands
        block[:, count - prior.on_voltages.shape[1] : count] = prior.on_voltages[some]
        block /= errors[some, None]
        np.fill_diagonal(block[:, count + some.start :], 1)
        yield
        return block


def _meters_above(grid: Grid, tree: Tree, rows: Records, own: Indices) -> Indices:
    """Returns each demand's own meter, or else the nearest flow meter above it, or else -1."""
    flows = rows[rows["quantity"] != VOLTAGE]
    meter_at = np.full(len(tree.via) + 2, -1)  # Two spare entries, for ROOT and DEAD.
    meter_at[flows["node"]] = flows["meter"]
    return np.where(own >= 0, own, meter_at[flow_meters_above(tree, rows)[grid.demand_node]])


def _with_held(
    kva: Complexes, expected: Complexes, held: Mask, free: Mask, meter_of: Indices
) -> Complexes:
    """Puts the held demands back as expected, and keeps the total below each meter."""
    group, weight = meter_of + 1, expected.real.clip(0) * free
    surplus = np.zeros(group.max(initial=0) + 1, np.complex128)
    np.add.at(surplus, group[held], (kva - expected)[held])
    surplus[0] = 0
    kva = kva + surplus[group] * weight / np.bincount(group, weight)[group].clip(1e-9)
    return np.where(held, expected, np.where(free & (kva.real < 0), 0, kva))


def _lacks_phase(rows: Records, modelled: Floats) -> bool:
    """Whether a meter shows next to no flow on one phase, compared with its other phases."""
    is_flow = (rows["quantity"] == ACTIVE) | (rows["quantity"] == CURRENT)
    chosen = is_flow & (rows["slot"] >= 0)
    meter, modelled = rows["meter"][chosen], modelled[chosen]
    share = rows["error"][chosen] / modelled.clip(1e-9)  # A row's error goes with its size.
    loaded = modelled > 0.1 * np.bincount(meter, modelled)[meter]
    most = np.zeros(rows["meter"].max(initial=0) + 1)
    np.maximum.at(most, meter[loaded], share[loaded])
    return bool((loaded & (share < _DEAD_PHASE * most[meter])).any())
