"""Reads MATPOWER case files.

A case file is a MATLAB program, and running it would be unsafe. `scanner`, `expressions` and
`statements` interpret the small part of MATLAB that cases use. `case` checks the resulting tables,
and `mapping` turns them into a network.
"""

from pathlib import Path

from gridmend.formats.matpower.case import checked_case
from gridmend.formats.matpower.limits import CaseError
from gridmend.formats.matpower.mapping import to_network
from gridmend.formats.matpower.statements import case_fields
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import read_text

__all__ = ["read_matpower"]


def read_matpower(path: Path) -> Network:
    text = read_text(path)
    try:
        return to_network(checked_case(case_fields(text)), name=path.stem)
    except CaseError as error:
        raise InputError(f"{path}: {error}") from None
