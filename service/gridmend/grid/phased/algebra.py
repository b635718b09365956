"""Three-vectors for kernels. As tuples they stay in registers and need no allocation."""

from typing import TypeAlias

from gridmend.grid.jit import Complexes, inner_kernel

Vector: TypeAlias = tuple[complex, complex, complex]


@inner_kernel
def get(v: Complexes) -> Vector:
    return v[0], v[1], v[2]


@inner_kernel
def put(into: Complexes, v: Vector) -> None:
    into[0], into[1], into[2] = v


@inner_kernel
def plus(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inner_kernel
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inner_kernel
def times(m: Complexes, v: Vector) -> Vector:
    x, y, z = v
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
    )


@inner_kernel
def column(m: Complexes, j: int) -> Vector:
    return m[0, j], m[1, j], m[2, j]


@inner_kernel
def put_column(m: Complexes, j: int, v: Vector) -> None:
    m[0, j], m[1, j], m[2, j] = v


@inner_kernel
def power(v: Vector, i: Vector) -> complex:
    return v[0] * i[0].conjugate() + v[1] * i[1].conjugate() + v[2] * i[2].conjugate()


@inner_kernel
def square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_kernel
def largest_square(v: Vector) -> float:
    return max(square(v[0]), square(v[1]), square(v[2]))


@inner_kernel
def invert(m: Complexes) -> None:
    """In place, by Gauss-Jordan. It does not pivot: `m` is the identity plus a passive term."""
    for p in range(3):
        # Numba's complex division raises at zero, where this should only diverge.
        scale = m[p, p].conjugate() * (1.0 / square(m[p, p]))
        m[p, p] = 1
        for j in range(3):
            m[p, j] *= scale
        for row in range(3):
            if row != p:
                factor, m[row, p] = m[row, p], 0
                for j in range(3):
                    m[row, j] -= factor * m[p, j]
