"""Long work that is done in short steps, so that the caller can do other things between them."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar, cast

Result = TypeVar("Result")

Steps: TypeAlias = Generator[None, None, Result]
"""A generator that yields after each step, and returns its result."""


def finish(steps: Steps[Result]) -> Result:
    """Runs all the steps at once."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return cast(Result, end.value)
