"""Writes the OpenDSS commands that put each RegControl and CapControl on a test bench.

Each control has a small circuit of its own. As with a relay test set, a voltage source and a
current source inject what the control's instrument transformers read in the plant. On the bench, 1
pu is 1 kV.
"""

import math
from collections.abc import Iterator

from gridmend_contracts.controls import CapacitorControl, Regulator, Target
from gridmend_sim.physics.taps import turns

VOLTS = 1000.0


def bench_tap(regulator: Regulator, tap: int) -> float:
    """Returns a regulator's turns ratio on the bench, scaled so that tap 0 gives exactly 1.

    OpenDSS moves a regulator to a ratio of 1 when it goes to neutral.
    """
    return turns(regulator, tap) / regulator.ratio


def tap_winding(regulator: Regulator) -> int:
    """Returns the number of the winding that has the taps. Winding 2 is the regulated side."""
    return 2 if regulator.tap_side in (None, regulator.side) else 1


def regulator_commands(name: str, regulator: Regulator, base_kv: float) -> Iterator[str]:
    """Yields the commands that build one regulator's bench circuit.

    Phase 1 carries the voltage and current that the control reads. Phase 2 carries the rest of the
    regulator's power, so that reverse flow is detected from the total.
    """
    read_kv = base_kv if regulator.sensing.line_to_line else base_kv / math.sqrt(3)
    lowest, highest = sorted(
        bench_tap(regulator, t) for t in (regulator.tap_min, regulator.tap_max)
    )
    yield from _injection(name, f"{name}.1", f"{name}i.1")
    yield from _injection(f"{name}p", f"{name}.2", f"{name}i.2")
    yield (
        f"New Transformer.{name} phases=2 buses=[{name}i.1.2 {name}.1.2] xhl=0.01 %loadloss=0.001 "
        f"kvs=[{math.sqrt(3)} {math.sqrt(3)}] kvas=[1e4 1e4] ppm=0 wdg={tap_winding(regulator)} "
        f"mintap={lowest!r} maxtap={highest!r} numtaps={regulator.tap_max - regulator.tap_min}"
    )
    fields = (
        f"transformer={name} winding=2 tapwinding={tap_winding(regulator)} ptratio=1 ctprim=1 "
        f"delay={regulator.delay_s!r} tapdelay={regulator.tap_delay_s!r} eventlog=no "
        f"vlimit={VOLTS * (regulator.v_limit_pu or 0)!r} {_target('', regulator, read_kv, 1)}"
    )
    if regulator.sensing.bus is not None:
        yield _voltage_source(f"{name}r", f"{name}r.1")
        fields += f" bus={name}r.1"
    if reverse := regulator.reverse:
        mode = {
            "regulate": "reversible=yes",
            "neutral": "reversible=yes revneutral=yes",
            "cogeneration": "cogen=yes",
        }[reverse.mode]
        # In reverse, OpenDSS finds the other side's voltage by dividing by the tap. The bench's tap
        # is divided by `ratio`, so the target is scaled to match.
        scale = regulator.ratio if reverse.mode == "regulate" else 1
        fields += f" {mode} revthreshold={reverse.threshold_kw!r} revdelay=0"
        fields += f" {_target('rev', reverse, read_kv, scale)}"
    yield f"New RegControl.{name} {fields}"


def capacitor_commands(name: str, control: CapacitorControl, closed: int) -> Iterator[str]:
    """Yields the commands that build one switched capacitor's bench circuit."""
    yield from _injection(name, f"{name}.1", f"{name}i.1")
    yield f"New Reactor.{name} phases=1 bus1={name}.1 bus2={name}i.1 r=0 x=0.001"
    yield f"New Capacitor.{name} phases=1 bus1={name}.1 kv=1 kvar=1 states=[{closed}]"
    low, high = (VOLTS * (pu or 0) for pu in (control.on_below_pu, control.off_above_pu))
    override = f"voltoverride=yes vmin={low!r} vmax={high!r}" if high else ""
    if control.on_above_kvar is not None:
        law = f"type=kvar on={control.on_above_kvar!r} off={control.off_below_kvar!r} {override}"
    elif control.on_above_a is not None:
        law = f"type=current on={control.on_above_a!r} off={control.off_below_a!r} {override}"
    else:
        law = f"type=voltage on={low!r} off={high!r}"
    yield (
        f"New CapControl.{name} capacitor={name} element=Reactor.{name} terminal=1 ptratio=1 "
        f"ctratio=1 {law} delay={control.on_delay_s!r} delayoff={control.off_delay_s!r} "
        f"deadtime={control.dead_time_s!r} eventlog=no"
    )


def _target(prefix: str, target: Target, read_kv: float, scale: float) -> str:
    size = "rev_z" if prefix else "ldc_z"
    return (
        f"{prefix}vreg={VOLTS * target.v_pu * scale!r} "
        f"{prefix}band={VOLTS * target.band_pu * scale!r} {size}={target.z_ohm / read_kv!r} "
        f"{prefix}r={target.r_ohm / read_kv!r} {prefix}x={target.x_ohm / read_kv!r}"
    )


def _injection(name: str, held: str, fed: str) -> Iterator[str]:
    yield _voltage_source(name, held)
    yield f"New Isource.{name} phases=1 bus1={fed} amps=0"


def _voltage_source(name: str, node: str) -> str:
    return f"New Vsource.{name} phases=1 bus1={node} basekv=1 Z1=[0 1e-9] Z0=[0 1e-9]"
