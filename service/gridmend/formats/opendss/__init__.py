"""Reads OpenDSS models, with the help of OpenDSS's own engine.

Reading has three stages:

1. `script` feeds the file's statements to the engine, except those that are unsafe.
2. `extract` solves the circuit, and copies it out as plain data, a `SolvedModel`.
3. `assemble` converts that data to a `Network`.

As in OpenDSS, a node is one numbered conductor of a bus, and a terminal is one end of an element.
Nodes 1 to 3 are the phases, node 0 is ground, and higher nodes are neutrals.
"""

from pathlib import Path

from gridmend_contracts import Network


def read_opendss(path: Path) -> Network:
    # These imports wait until needed. The engine takes most of a second to import, and may not be
    # installed on a small gateway computer.
    from gridmend.formats.opendss.assemble import assemble
    from gridmend.formats.opendss.extract import extract
    from gridmend.formats.opendss.reliability import read_reliability, with_reliability
    from gridmend.formats.opendss.script import run_script

    reliability = read_reliability((script := run_script(path)).engine)
    return with_reliability(assemble(extract(script), str(path)), reliability)
