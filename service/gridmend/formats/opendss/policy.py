"""What of a script reaches the engine: whatever shapes the circuit, and nothing with an outside
effect. Commands and options are allowed by name, so one that we do not know never runs."""

import re
from collections.abc import Iterator
from pathlib import Path

from gridmend.formats.opendss.paths import find_file
from gridmend.formats.opendss.syntax import Parameter, expand, join, split
from gridmend_contracts import InputError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMMANDS = _words(
    """select enable disable open close calcvoltagebases setkvbase buildy init allocateloads
    makebuslist reprocessbuses setloadandgenkv reconductor setbusxy"""
)
UNFOLLOWED = _words(
    "reduce remove rephase distribute estimate obfuscate capacity variable makeposseq"
)
"""These would change the circuit. Some write files, and some throw away what restoration needs."""

OPTIONS = _words(
    """type element class object terminal bus tolerance maxiterations miniterations loadmult
    genmult voltagebases algorithm controlmode maxcontroliter basefrequency defaultbasefrequency
    allocationfactors cfactors numallociterations earthmodel longlinecorrection %normal cktmodel
    allowduplicates normvminpu normvmaxpu emergvminpu emergvmaxpu year %growth
    loadmodel pricesignal"""
)
UNFOLLOWED_OPTIONS = {"mode": ("s",), "seasonrating": ("n", "f")}
"""Each with how the value that we assume begins: a snapshot, and one rating all year."""

_SHAPES = _words("loadshape tshape priceshape")
_RECORDERS = _words("monitor energymeter")
_DATA_FILES = _words("csvfile sngfile dblfile pqcsvfile")
_LIBRARIES = _words("usermodel userdata shaftmodel shaftdata dynadll dynadata")
_ARRAY_FILE = re.compile(r"""(?i)["'(\[{]\s*(?:sng|dbl)?f\w*\s*=""")
RISKY = _DATA_FILES | _LIBRARIES | {"action", "debugtrace", "memorymapping"}

# The engine does not check these. Far enough past them, it corrupts its memory or exhausts ours.
_MOST = {"phases": 24, "nphases": 24, "nconds": 24, "windings": 24, "npts": 10_000_000}


def named(parameters: list[Parameter], properties: list[str]) -> Iterator[Parameter]:
    """Each under its property's full name. One with no name follows the one before it."""
    at = -1
    for parameter in parameters:
        name = expand(parameter.name, properties) if parameter.name else None
        if name is None and parameter.name:
            yield parameter  # The engine refuses it, in its own words.
            return
        at = properties.index(name) if name else at + 1
        if at < len(properties):
            yield Parameter(properties[at], parameter.text)


def check_size(parameter: Parameter) -> None:
    """Of a property that is given by its full name."""
    if most := _MOST.get(parameter.name):
        try:
            count = float(parameter.value)
        except ValueError:  # The engine reads it, or says why not.
            return
        if count > most:
            raise InputError(f"{parameter.name} is {count:,.0f}, and the limit is {most:,}")


def harmless(kind: str, parameter: Parameter) -> bool:
    """Whether setting a property, given by its full name, neither writes a file nor loads code."""
    if parameter.name == "action" and kind in _SHAPES:
        return parameter.value.lower().startswith("n")  # Normalize; the others save.
    if parameter.name == "action":
        return kind not in _RECORDERS
    return parameter.name not in ("debugtrace", "memorymapping") and not loads_code(parameter)


def loads_code(parameter: Parameter) -> bool:
    return parameter.name in _LIBRARIES


def located(parameter: Parameter, folder: Path) -> Parameter:
    """With the whole path of any data file that it names, since the engine knows no folder."""
    if parameter.name in _DATA_FILES:
        return parameter._replace(text=f'"{find_file(folder, parameter.value).absolute()}"')
    if _ARRAY_FILE.match(parameter.text):
        file, *rest = split(parameter.value)
        file = file._replace(text=f'"{find_file(folder, file.value).absolute()}"')
        inside = join([file, *rest])
        marks = next((pair for pair in ("()", "[]") if pair[1] not in inside), "{}")
        return parameter._replace(text=marks[0] + inside + marks[1])
    return parameter
