"""Ids, and the `KIND:ID` names by which messages refer to elements, such as `bus:8`."""

from typing import Annotated, Literal, cast, get_args

from pydantic import AfterValidator, Field, StringConstraints

Kind = Literal["bus", "branch", "switch", "load", "source"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# MQTT brokers drop a client that puts a control character in a topic.
Id = Annotated[str, StringConstraints(max_length=200, pattern=r"^[^\x00-\x1f\x7f-\x9f]+$")]


def split_element(element: str) -> tuple[Kind, str]:
    """Splits `KIND:ID` into the kind and the id. Only the kind may be in any letter case."""
    kind, _, name = element.partition(":")
    if kind.lower() not in KINDS or not name:
        raise ValueError(f"{element!r} is not KIND:ID with KIND one of {', '.join(KINDS)}")
    return cast(Kind, kind.lower()), name


def canonical(element: str) -> str:
    """Returns the element's name with its kind in lower case: `Bus:A` becomes `bus:A`."""
    return ":".join(split_element(element))


Element = Annotated[
    str,
    StringConstraints(max_length=210),
    AfterValidator(canonical),
    Field(description="KIND:ID, with KIND one of bus, branch, switch, load, source"),
]
