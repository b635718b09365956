"""Reads the settings of each RegControl and CapControl, under OpenDSS's own names."""

from typing import Any

from gridmend.formats.opendss.engine import Engine
from gridmend.formats.opendss.solved import Control

_NUMBERS = {
    "regcontrol": """winding tapwinding vreg band ptratio remoteptratio ctprim r x ldc_z vlimit
        revvreg revband revr revx rev_z revthreshold revdelay delay tapdelay maxtapchange""",
    "capcontrol": """terminal ptratio ctratio onsetting offsetting vmin vmax delay delayoff
        deadtime""",
}
_WORDS = {
    "regcontrol": "transformer bus ptphase reversible revneutral cogen inversetime",
    "capcontrol": "capacitor element type voltoverride ptphase ctphase vbus usermodel",
}
CONTROLS = tuple(_NUMBERS)


def read_control(engine: Engine, full_name: str) -> Control:
    """Reads the settings of a control, which must be the engine's active element."""
    kind, _, name = full_name.partition(".")
    settings: dict[str, Any] = {key: engine.number(key) for key in _NUMBERS[kind].split()}
    settings |= {key: engine.text(key).lower() for key in _WORDS[kind].split()}
    if kind == "regcontrol":
        settings |= _tap_range(engine, settings["transformer"], int(settings["tapwinding"]))
    return Control(kind, name, settings)


def _tap_range(engine: Engine, transformer: str, winding: int) -> dict[str, float]:
    for kind in ("transformer", "autotrans"):
        found = engine.circuit.SetActiveElement(f"{kind}.{transformer}") >= 0
        if found and 1 <= winding <= engine.number("windings"):
            engine.circuit.ActiveDSSElement.Properties("wdg").Val = winding
            return {key: engine.number(key) for key in ("tap", "mintap", "maxtap", "numtaps")}
    return {}
