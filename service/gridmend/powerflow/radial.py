"""The power flow on a balanced, radial network, by backward and forward sweeps of current."""

import math

from gridmend.network.jit import Complexes, Floats, Indices, Records, inner_kernel, kernel

TOLERANCE_PU = 1e-10
MAX_SWEEPS = 200


@kernel
def sweep(
    tree: tuple[Indices, Indices, Indices],
    data: tuple[Records, Floats, Complexes, Complexes],
    work: tuple[Complexes, Complexes, Complexes, Complexes],
    v_pu: Floats,
    loading: Floats,
) -> float:
    """Solves the power flow, and returns the loss in pu, or NaN if the sweeps diverge.

    The results are written to `v_pu`, `loading` and the arrays in `work`.
    """
    order, parent, via = tree
    edges, source_v, shunt, power = data
    v, drawn, series, inflow = work
    for _ in range(MAX_SWEEPS):
        settled = True
        for i in order:
            if parent[i] < 0:
                new = complex(source_v[i])
            else:
                edge = edges[via[i]]
                if edge.from_node == i:
                    new = (v[parent[i]] - edge.z * series[i]) * edge.tap
                else:
                    new = v[parent[i]] * _inverse(edge.tap) - edge.z * series[i]
            step = new - v[i]
            settled &= abs(step.real) + abs(step.imag) < TOLERANCE_PU
            v[i] = new
            drawn[i] = (power[i] * _inverse(new)).conjugate() + shunt[i].conjugate() * new

        loss = 0.0
        for at in range(len(order) - 1, -1, -1):
            i = order[at]
            v_pu[i] = _size(v[i]) if settled else 0.0
            inflow[i] = v[i] * drawn[i].conjugate()
            if parent[i] < 0:
                continue
            edge = edges[via[i]]
            # The transformer is at the from end. `near` and `far` are the pi section's ends.
            tap_near, tap_far = (edge.tap, 1 + 0j) if edge.from_node == i else (1 + 0j, edge.tap)
            near, far = v[i] * _inverse(tap_near), v[parent[i]] * _inverse(tap_far)
            leaving = drawn[i] * tap_near.conjugate()
            series[i] = leaving + edge.y_half * near
            entering = series[i] + edge.y_half * far
            drawn[parent[i]] += entering * _inverse(tap_far).conjugate()
            if settled:
                if edge.from_node != i:
                    inflow[i] = far * entering.conjugate()
                power_pu = max(_size(near * leaving), _size(far * entering))
                current_pu = max(_size(leaving), _size(entering))
                loading[via[i]] = max(power_pu / edge.s_max, current_pu / edge.i_max)
                loss += edge.z.real * _size(series[i]) ** 2
        if settled:
            return loss
    return math.nan


@inner_kernel
def _inverse(value: complex) -> complex:
    # Numba's complex division raises at zero, where a collapsed voltage should only diverge.
    return value.conjugate() * (1.0 / (value.real * value.real + value.imag * value.imag))


@inner_kernel
def _size(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)
