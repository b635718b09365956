"""Checks a network in the state that its file gives."""

from gridmend.api.networks import NetworkSource, read_network
from gridmend.api.options import VoltageBand
from gridmend.checks.report import NetworkReport, check_network
from gridmend_contracts.files import validate


def check(
    network: NetworkSource,
    *,
    v_min: float | None = None,
    v_max: float | None = None,
    short_circuit: bool = False,
) -> NetworkReport:
    """Runs the AC power flow of the normal state, and lists the limits that it breaks.

    The report has the fields of `gridmend check --json`. A broken limit is not an error.

    Args:
        network: A network, or anything that `read_network` takes.
        v_min: The lowest voltage in pu for every bus, in place of the network's own.
        v_max: The highest voltage in pu, likewise.
        short_circuit: Whether to add the currents of bolted faults at each live bus.

    Raises:
        InputError: The network or an argument cannot be used.
    """
    band = validate(VoltageBand, {"v_min": v_min, "v_max": v_max}, "check")
    return check_network(read_network(network), band.v_min, band.v_max, short_circuit)
