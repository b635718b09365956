"""Carries OpenDSS's data for reliability studies into a network: customers and failure rates."""

import math
import re
from typing import Any, NamedTuple

from gridmend.formats.opendss.engine import Engine
from gridmend_contracts import Branch, Load, Network

# An element's JSON has only the properties that the script has set.
_RATE_IS_SET = re.compile(r'"(faultrate|pctperm)"\s*:', re.IGNORECASE)


class Reliability(NamedTuple):
    """The figures that a circuit's script sets, by the name of each load or line."""

    customers: dict[str, int]
    failures: dict[str, tuple[float, float]]  # Permanent faults a year, and hours to repair.


def read_reliability(engine: Engine) -> Reliability:
    """Reads the figures before the engine is cleared.

    A line has a rate only if the script sets its FaultRate or pctperm. OpenDSS's defaults are for
    each unit of length, whatever the unit, so they would give a feeder in feet absurd rates.
    """
    circuit, failures = engine.circuit, {}
    for line in circuit.Lines:
        if _RATE_IS_SET.search(circuit.ActiveDSSElement.ToJSON()):
            per_year = engine.number("faultrate") * engine.number("pctperm") / 100 * line.Length
            failures[line.Name.lower()] = per_year, engine.number("repair")
    customers, loads = {}, circuit.Loads
    for name in loads.AllNames if loads.Count else ():  # Iterating would skip the disabled ones.
        loads.Name = name
        customers[name.lower()] = loads.NumCust
    return Reliability(customers, failures)


def with_reliability(network: Network, given: Reliability) -> Network:
    loads = tuple(_changed(load, _customers(load, given)) for load in network.loads)
    branches = tuple(_changed(branch, _failures(branch, given)) for branch in network.branches)
    return network.model_copy(update={"loads": loads, "branches": branches})


def _changed(part: Any, update: dict[str, Any]) -> Any:
    return part.model_copy(update=update) if update else part


def _customers(load: Load, given: Reliability) -> dict[str, Any]:
    """A load that the reader has split has its customers on the first part, which has its name."""
    count = min(max(given.customers.get(load.id, 0), 0), 10**7)
    return {} if count == load.customers else {"customers": count}


def _failures(branch: Branch, given: Reliability) -> dict[str, Any]:
    """Adds up the rates of a branch's lines, and takes the mean of their times to repair."""
    lines = [
        given.failures[name] for name in (branch.id, *branch.aliases) if name in given.failures
    ]
    if not (lines := [line for line in lines if all(0 <= figure < math.inf for figure in line)]):
        return {}
    per_year = sum(rate for rate, _ in lines)
    repair_h = sum(rate * hours for rate, hours in lines) / (per_year or 1)
    return {"faults_per_year": per_year, "repair_h": repair_h or None}
