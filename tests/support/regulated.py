"""Small balanced networks with regulators, capacitors and parallel transformers."""

from gridmend_contracts import CapacitorControl, Regulator, Shunt
from support.small import network


def with_regulators(plain, *branches, **settings):
    """Adds a regulator to each branch. By default it holds the branch's to bus at 1.03 pu."""
    added = (Regulator(id=name, branch=name, **{"v_pu": 1.03} | settings) for name in branches)
    return plain.model_copy(update={"regulators": (*plain.regulators, *added)})


def with_capacitor(plain, bus, kvar, **settings):
    control = CapacitorControl(**settings)
    shunt = Shunt(id=bus, bus=bus, q_kvar=(-kvar,), control=control, closed=False)
    return plain.model_copy(update={"shunts": (shunt,)})


def changed(plain, group, **by_id):
    """Returns the network with new field values for some elements of one group, such as `buses`.

    Each keyword is an element's id, or `all` for every element of the group.
    """
    parts = getattr(plain, group)
    updates = (by_id.get("all", {}) | by_id.get(part.id, {}) for part in parts)
    fresh = (part.model_copy(update=update) for part, update in zip(parts, updates, strict=True))
    return plain.model_copy(update={group: tuple(fresh)})


def cascade():
    """Returns a feeder with two regulators in series, on high taps for a heavy load at bus f.

    If the load at f is lost, the two boosts together give over 1.1 pu. Either one alone does not.
    """
    plain = network("s-a a=b b-c c=d d-e e-f", {"b": 100, "d": 100, "f": 3000}, ohm=0.01)
    long_line = {"r_ohm": ((1.9,),)}
    plain = changed(plain, "branches", sa=long_line, bc=long_line)
    plain = changed(plain, "buses", all={"emergency_v_max_pu": 1.08})
    return with_regulators(plain, "ab", "cd", v_pu=1.02)
