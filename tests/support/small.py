"""Networks written in a line or two."""

from gridmend_contracts import Branch, Bus, Load, Network, Source, Switch


def network(lines, loads_kw, sources="s", ohm=1.0, ratings_kva=None, priorities=None):
    """`lines` has `a-b` for a closed switch, `a/b` for an open one and `a=b` for no switch.

    Branches and switches are named `ab`. A switch beside a source is a breaker.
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
    return Source(
        id=f"g{bus}", bus=bus, kind="generator", rating_kw=kw, grid_forming=forming, **fields
    )


def with_units(plain, *units, switched=True, **settings):
    switches = [Switch(id=load.id, load=load.id) for load in plain.loads if switched]
    update = {"sources": (*plain.sources, *units), "switches": (*plain.switches, *switches)}
    return plain.model_copy(update=update | settings)
