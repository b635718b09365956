"""The current that loads and generators draw at a voltage."""

import math

from gridmend.network.jit import Complexes, Records, inline_kernel
from gridmend.network.phased.algebra import square
from gridmend.network.phased.tables import GROUND

_CUT_STEEPNESS = 500.0  # How sharply a load drops out at its cut-off, as in OpenDSS.


@inline_kernel
def draw(
    span: Records,
    legs: Records,
    responses: Records,
    change: Complexes,
    v: Complexes,
    drawn: Complexes,
) -> None:
    """Adds a span of legs to `drawn`. `change` is each demand's total less its nominal one."""
    for at in range(span.first_leg, span.end_leg):
        leg = legs[at]
        across = v[leg.one] if leg.other == GROUND else v[leg.one] - v[leg.other]
        per_base = 1.0 / leg.v_base**2
        response, v_pu = responses[leg.response], math.sqrt(square(across) * per_base)
        kva = (leg.power + leg.share * change[leg.demand]) * per_base
        real, imag = _admittance(response, v_pu)
        current = (complex(kva.real * real, -kva.imag * imag) - leg.anchor) * across
        drawn[leg.one] += current
        if leg.other != GROUND:
            drawn[leg.other] -= current


@inline_kernel
def draw_evenly(node: Records, power: complex, v: Complexes, drawn: Complexes) -> None:
    """Adds a load of constant power, shared among a node's conductors."""
    centre = (v[0] + v[1] + v[2]) * (1.0 / node.count) if node.line_to_line else 0j
    total = 0j
    for slot in range(3):
        if node.conductors >> slot & 1:
            across = v[slot] - centre
            current = power.conjugate() * across * (1.0 / (node.count * square(across)))
            drawn[slot] += current
            total += current
    for slot in range(3):
        if node.line_to_line and node.conductors >> slot & 1:  # Nothing can return by ground.
            drawn[slot] -= total * (1.0 / node.count)


@inline_kernel
def _admittance(response: Records, v_pu: float) -> tuple[float, float]:
    """Conductance and susceptance, as multiples of those at rated voltage."""
    if v_pu <= response.v_low:
        return 1.0, 1.0
    if v_pu <= response.v_min:
        # The current runs straight from the nominal impedance's at v_low to the model's at v_min.
        along = (v_pu - response.v_low) / (response.v_min - response.v_low)
        start = response.v_low * (1 - along)
        current, power = (start + along) / v_pu, (start + along / response.v_min) / v_pu
    else:
        current = 1 / min(v_pu, response.v_max)
        power = current * current
    real, imag = response.power[0] * power, response.power[1] * power
    if (response.exponent[0] or response.exponent[1]) and response.v_min < v_pu <= response.v_max:
        real *= v_pu ** response.exponent[0]
        imag *= v_pu ** response.exponent[1]
    real += response.impedance[0] + response.current[0] * current
    imag += response.impedance[1] + response.current[1] * current
    if response.v_cut > 0:
        running = 0.5 + 0.5 * math.tanh(_CUT_STEEPNESS * (v_pu - response.v_cut))
        return real * running, imag * running
    return real, imag
