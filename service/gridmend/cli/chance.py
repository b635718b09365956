"""The flags of the chance-constrained method, and its figures for people."""

import argparse
from collections.abc import Iterator

from pydantic import ValidationError

from gridmend_contracts import InputError, Plan
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.files import explain

_METAVARS = {"least_margin_kw": "KW", "seed": "N", "samples": "N"}
_ROUNDINGS = {
    "threshold": "rounded at the threshold",
    "down": "rounded down, as the threshold's state failed",
    "search": "the search repaired the rounded state",
}


def add_chance_arguments(parser: argparse.ArgumentParser, *without: str) -> None:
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


def describe_chance(plan: Plan) -> Iterator[str]:
    if plan.pickup_kw:
        yield f"pick up at {_listed(plan.pickup_kw)}; then raise in {len(plan.raises)} moves"
    if plan.curtailed:
        yield f"curtail    {_listed(plan.curtailed)}"
    if plan.method is None or (solve := plan.method.chance) is None:
        return
    if solve.samples:
        yield f"samples    {solve.samples:,}, for a chance of imbalance below {solve.epsilon:.2g}"
    else:
        yield "samples    none, as no load or source is uncertain"
    if solve.margin_kw is not None:
        yield f"margin     {solve.margin_kw:,.2f} kW; {solve.ac_margin_kw:,.2f} in AC"
    bound = "" if solve.relaxed_bound is None else f"at most {solve.relaxed_bound:,.2f}, "
    yield f"relaxation {bound}{solve.fractions} fraction(s); {_ROUNDINGS[solve.rounding]}"
    cases = f" and {solve.ac_samples:,} fresh samples" if solve.ac_samples else ""
    repairs = f", after {solve.repairs} round(s) of further curtailment" if solve.repairs else ""
    yield f"AC check   passed at the forecast{cases}{repairs}"


def _listed(set_points_kw: dict[str, float]) -> str:
    return ", ".join(f"load {load}: {kw:,.2f} kW" for load, kw in set_points_kw.items())
