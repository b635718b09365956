"""Small balanced networks with regulators, capacitors and parallel transformers."""

from gridmend_contracts import CapacitorControl, Regulator, Shunt
from support.small import network


def with_regulators(plain, *branches, **settings):
    """Each holds its branch's to bus, unless the settings say otherwise."""
    added = (Regulator(id=name, branch=name, **{"v_pu": 1.03} | settings) for name in branches)
    return plain.model_copy(update={"regulators": (*plain.regulators, *added)})


def with_capacitor(plain, bus, kvar, **settings):
    control = CapacitorControl(**settings)
    shunt = Shunt(id=bus, bus=bus, q_kvar=(-kvar,), control=control, closed=False)
    return plain.model_copy(update={"shunts": (shunt,)})


def changed(plain, group, **by_id):
    """With these fields changed, by id. `all` stands for every element of the group."""
    parts = getattr(plain, group)
    updates = (by_id.get("all", {}) | by_id.get(part.id, {}) for part in parts)
    fresh = (part.model_copy(update=update) for part, update in zip(parts, updates, strict=True))
    return plain.model_copy(update={group: tuple(fresh)})


def cascade():
    """Two regulators in series, on high taps for the heavy load at the far end, f.

    With f lost, both together would give over 1.1 pu, and either alone would not.
    """
    plain = network("s-a a=b b-c c=d d-e e-f", {"b": 100, "d": 100, "f": 3000}, ohm=0.01)
    long_line = {"r_ohm": ((1.9,),)}
    plain = changed(plain, "branches", sa=long_line, bc=long_line)
    plain = changed(plain, "buses", all={"emergency_v_max_pu": 1.08})
    return with_regulators(plain, "ab", "cd", v_pu=1.02)
