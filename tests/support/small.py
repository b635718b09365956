"""Builds small test networks from a one-line description."""

from gridmend_contracts import Branch, Bus, Load, Network, Source, Switch


def network(lines, loads_kw, sources="s", ohm=1.0, ratings_kva=None, priorities=None):
    """Returns a 10 kV network from a description such as `"s-a a-b b/t"`.

    Each letter is a bus. `a-b` is a branch with a closed switch, `a/b` has an open switch, and
    `a=b` has none. The branch and its switch are both named `ab`. A switch beside a source is a
    breaker.
    """
    branches, switches = [], []
    for near, mark, far in lines.split():
        name = near + far
        branches.append(
            Branch(
                id=name,
                from_bus=near,
                to_bus=far,
                r_ohm=((ohm,),),
                x_ohm=((ohm / 2,),),
                rating_kva=(ratings_kva or {}).get(name),
            )
        )
        if mark != "=":
            kind = "breaker" if set(name) & set(sources) else "load_break"
            switches.append(Switch(id=name, branch=name, closed=mark == "-", kind=kind))
    buses = sorted({*sources, *(letter for letter in lines if letter.isalpha())})
    return Network(
        buses=[Bus(id=bus, base_kv=10) for bus in buses],
        branches=branches,
        switches=switches,
        loads=[
            Load(id=bus, bus=bus, p_kw=(kw,), priority=(priorities or {}).get(bus, 1))
            for bus, kw in loads_kw.items()
        ],
        sources=[Source(id=bus, bus=bus) for bus in sources],
    )


def unit(bus, kw, forming=True, **fields):
    """Returns a generator named `g` plus its bus, which is grid-forming by default."""
    return Source(
        id=f"g{bus}", bus=bus, kind="generator", rating_kw=kw, grid_forming=forming, **fields
    )


def with_units(plain, *units, switched=True, **settings):
    """Adds generators to a network, and by default gives every load a switch."""
    switches = [Switch(id=load.id, load=load.id) for load in plain.loads if switched]
    update = {"sources": (*plain.sources, *units), "switches": (*plain.switches, *switches)}
    return plain.model_copy(update=update | settings)


def with_switches(plain, **changes):
    """Changes fields of switches by their ids, as in `ab={"controlled": False}`."""
    switches = [Switch(**dict(s) | changes.get(s.id, {})) for s in plain.switches]
    return plain.model_copy(update={"switches": tuple(switches)})
