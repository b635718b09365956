"""The flags of the chance-constrained method."""

import argparse

from pydantic import ValidationError

from gridmend_contracts import InputError
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.files import explain

_METAVARS = {"least_margin_kw": "KW", "seed": "N", "samples": "N"}


def add_chance_arguments(parser: argparse.ArgumentParser, *without: str) -> None:
    """Adds a flag for each field of `ChanceOptions`, except the fields named in `without`."""
    group = parser.add_argument_group("chance constraints")
    for name, field in ChanceOptions.model_fields.items():
        if name in without:
            continue
        flag, text = _flag(name), field.description
        if field.annotation is bool:
            group.add_argument(flag, action="store_const", const=True, help=text)
        else:
            text = text if field.default is None else f"{text}; default: {field.default:g}"
            group.add_argument(flag, dest=name, metavar=_METAVARS.get(name, "X"), help=text)


def chance_options(args: argparse.Namespace, used: bool, needs: str) -> ChanceOptions:
    """Returns the options that the chance-constraint flags give.

    If the method is not `used`, any such flag is refused with a message that it goes only with
    `needs`.
    """
    given = {name: getattr(args, name, None) for name in ChanceOptions.model_fields}
    given = {name: value for name, value in given.items() if value is not None}
    if given and not used:
        raise InputError(f"{_flag(next(iter(given)))}: this goes only with {needs}")
    try:
        return ChanceOptions.model_validate(given)
    except ValidationError as error:
        name, _, cause = explain(error).partition(": ")
        raise InputError(f"{_flag(name)} {given[name]}: {cause}") from None


def _flag(name: str) -> str:
    return "--" + name.removesuffix("_kw").replace("_", "-")
