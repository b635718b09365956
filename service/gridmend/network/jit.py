"""Decorators that compile and cache kernels, and the array types that kernels take.

A kernel is a function that Numba compiles to machine code.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Records: TypeAlias = Any
"""A NumPy structured array. Its type is `Any` because kernels read its fields as attributes."""

Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_folder() -> str:
    """Returns the folder for compiled kernels, named by a hash of the files that define them.

    Numba's own cache misses a change to a function that a kernel calls in another file. With the
    hash, any such change starts a new cache. Files with no kernel are not hashed, so delete the
    cache after changing a constant that a kernel imports from one of them.
    """
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    folders = "network", "powerflow", "planning"
    for path in sorted(path for name in folders for path in package.glob(f"{name}/**/*.py")):
        if b"kernel\n" in (source := path.read_bytes()):
            digest.update(source)
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    default = package / "__pycache__" if os.access(package, os.W_OK) else user_cache / "gridmend"
    return str(Path(numba.config.CACHE_DIR or default) / f"kernels-{digest.hexdigest()[:16]}")


_CACHE_FOLDER = _cache_folder()


def _compile(function: Function, **options: object) -> Function:
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        return cast(Function, numba.njit(error_model="numpy", **options)(function))
    except RuntimeError:  # Nowhere to write a cache: compile at each start.
        return cast(
            Function, numba.njit(error_model="numpy", **options | {"cache": False})(function)
        )
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls.

    Kernels fill arrays that the caller gives them. With no allocation they need no reference
    counts, which would otherwise cost more than the arithmetic.
    """
    return _compile(function, cache=True, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Compiles a function that only kernels call.

    Python cannot call the result, because the wrapper for that is slow to build and is left out.
    """
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """Compiles a small function into each kernel that calls it.

    Use this where passing the arrays to the function would cost more than the work it does.
    """
    fused = {"contract"}  # Allows fused multiply-add, and leaves the handling of NaN as it is.
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, fastmath=fused)


def records(count: int, fields: np.dtype[np.void], **columns: object) -> Records:
    """Returns a structured array of `count` records, zero except for the columns given."""
    table = np.zeros(count, fields)
    for name, column in columns.items():
        table[name] = column
    return table
