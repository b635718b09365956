"""OpenDSS models, read through OpenDSS's own engine."""

from pathlib import Path

from gridmend_contracts import Network


def read_opendss(path: Path) -> Network:
    # The engine takes most of a second to import, and a gateway may not have it.
    from gridmend.formats.opendss.assemble import assemble
    from gridmend.formats.opendss.extract import extract
    from gridmend.formats.opendss.script import run_script

    return assemble(extract(run_script(path)), str(path))
