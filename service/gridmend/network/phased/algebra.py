"""Three-vectors for kernels. As tuples they stay in registers and need no allocation."""

from typing import TypeAlias

from gridmend.network.jit import Complexes, inline_kernel

Vector: TypeAlias = tuple[complex, complex, complex]


@inline_kernel
def get(v: Complexes) -> Vector:
    return v[0], v[1], v[2]


@inline_kernel
def put(into: Complexes, v: Vector) -> None:
    into[0], into[1], into[2] = v


@inline_kernel
def plus(u: Vector, v: Vector) -> Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inline_kernel
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inline_kernel
def times(m: Complexes, v: Vector) -> Vector:
    x, y, z = v
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
    )


@inline_kernel
def transposed_times(m: Complexes, v: Vector) -> Vector:
    x, y, z = v
    return (
        m[0, 0] * x + m[1, 0] * y + m[2, 0] * z,
        m[0, 1] * x + m[1, 1] * y + m[2, 1] * z,
        m[0, 2] * x + m[1, 2] * y + m[2, 2] * z,
    )


@inline_kernel
def column(m: Complexes, j: int) -> Vector:
    return m[0, j], m[1, j], m[2, j]


@inline_kernel
def put_column(m: Complexes, j: int, v: Vector) -> None:
    m[0, j], m[1, j], m[2, j] = v


@inline_kernel
def power(v: Vector, i: Vector) -> complex:
    return v[0] * i[0].conjugate() + v[1] * i[1].conjugate() + v[2] * i[2].conjugate()


@inline_kernel
def square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inline_kernel
def largest_square(v: Vector) -> float:
    return max(square(v[0]), square(v[1]), square(v[2]))


@inline_kernel
def dot(u: Vector, v: Vector) -> complex:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline_kernel
def _cross(u: Vector, v: Vector, scale: complex) -> Vector:
    return (
        (u[1] * v[2] - u[2] * v[1]) * scale,
        (u[2] * v[0] - u[0] * v[2]) * scale,
        (u[0] * v[1] - u[1] * v[0]) * scale,
    )


@inline_kernel
def inverse_rows(one: Vector, two: Vector, three: Vector) -> tuple[Vector, Vector, Vector]:
    """The rows of the inverse of the matrix with these columns."""
    determinant = dot(one, _cross(two, three, 1 + 0j))
    # Numba's complex division raises at zero, where this should only diverge.
    scale = determinant.conjugate() * (1.0 / square(determinant))
    return _cross(two, three, scale), _cross(three, one, scale), _cross(one, two, scale)
