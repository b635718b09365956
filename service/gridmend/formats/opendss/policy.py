"""Decides which commands, options and properties of a script may reach the OpenDSS engine.

A script could write files, start programs or load code. Only what defines the circuit is passed on.
Commands and options must be listed here by name, so an unknown one never runs.
"""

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
SKIPPED_COMMANDS = _words(
    "reduce remove rephase distribute estimate obfuscate capacity variable makeposseq"
)
"""Commands that would change the circuit, but are skipped with a note.

Some of them write files, and some discard parts of the model that restoration needs.
"""

OPTIONS = _words(
    """type element class object terminal bus tolerance maxiterations miniterations loadmult
    genmult voltagebases algorithm controlmode maxcontroliter basefrequency defaultbasefrequency
    allocationfactors cfactors numallociterations earthmodel longlinecorrection %normal cktmodel
    allowduplicates normvminpu normvmaxpu emergvminpu emergvmaxpu year %growth
    loadmodel pricesignal"""
)
SKIPPED_OPTIONS = {"mode": ("s",), "seasonrating": ("n", "f")}
"""Options that are never passed on, each with the first letters of the value that is assumed.
gridmend assumes a snapshot solution and no seasonal ratings.

Any other value gets a note.
"""

_SHAPES = _words("loadshape tshape priceshape")
_RECORDERS = _words("monitor energymeter")
_DATA_FILES = _words("csvfile sngfile dblfile pqcsvfile")
_LIBRARIES = _words("usermodel userdata shaftmodel shaftdata dynadll dynadata")
_ARRAY_FILE = re.compile(r"""(?i)["'(\[{]\s*(?:sng|dbl)?f\w*\s*=""")
RISKY = _DATA_FILES | _LIBRARIES | {"action", "debugtrace", "memorymapping"}

# The largest values allowed for these properties. The engine does not check them, and a huge value
# corrupts its memory or uses up the machine's.
_SIZE_LIMITS = {"phases": 24, "nphases": 24, "nconds": 24, "windings": 24, "npts": 10_000_000}


def named(parameters: list[Parameter], properties: list[str]) -> Iterator[Parameter]:
    """Yields each parameter under the full name of its property.

    OpenDSS lets a script shorten a name or omit it. A parameter with no name sets the property
    after the previous one.
    """
    at = -1
    for parameter in parameters:
        name = expand(parameter.name, properties) if parameter.name else None
        if name is None and parameter.name:
            yield parameter  # The name is unknown. The engine will report that.
            return
        at = properties.index(name) if name else at + 1
        if at < len(properties):
            yield Parameter(properties[at], parameter.text)


def check_size(parameter: Parameter) -> None:
    """Refuses a count that is over its limit. The parameter must have its full name."""
    if most := _SIZE_LIMITS.get(parameter.name):
        try:
            count = float(parameter.value)
        # Not a plain number, so it is left for the engine to evaluate or refuse.
        except ValueError:
            return
        if count > most:
            raise InputError(f"{parameter.name} is {count:,.0f}, and the limit is {most:,}")


def harmless(kind: str, parameter: Parameter) -> bool:
    """Returns whether a property can be set without writing a file or loading code.

    The parameter must have its full name.
    """
    if parameter.name == "action" and kind in _SHAPES:
        # Only `normalize` is safe. The other actions save files.
        return parameter.value.lower().startswith("n")
    if parameter.name == "action":
        return kind not in _RECORDERS
    return parameter.name not in ("debugtrace", "memorymapping") and not loads_code(parameter)


def loads_code(parameter: Parameter) -> bool:
    return parameter.name in _LIBRARIES


def located(parameter: Parameter, folder: Path) -> Parameter:
    """Returns the parameter with any data file that it names replaced by an absolute path.

    The engine needs that because it does not know the script's folder.
    """
    if parameter.name in _DATA_FILES:
        return parameter._replace(text=f'"{find_file(folder, parameter.value).absolute()}"')
    if _ARRAY_FILE.match(parameter.text):
        file, *rest = split(parameter.value)
        file = file._replace(text=f'"{find_file(folder, file.value).absolute()}"')
        inside = join([file, *rest])
        marks = next((pair for pair in ("()", "[]") if pair[1] not in inside), "{}")
        return parameter._replace(text=marks[0] + inside + marks[1])
    return parameter
