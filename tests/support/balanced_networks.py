"""Small balanced networks that several of the simulator's tests use."""

from gridmend_contracts import Network
from support.small import network


def line(start, end, r=0.5, x=0.4, **more):
    ends = {"id": f"{start}-{end}", "from_bus": start, "to_bus": end}
    return ends | {"r_ohm": [[r]], "x_ohm": [[x]], **more}


def one_line(p_kw, name="b", **branch):
    """Returns a balanced network in which one line feeds one load."""
    return Network(
        buses=[{"id": "a", "base_kv": 10}, {"id": name, "base_kv": 10}],
        branches=[line("a", name, **branch)],
        loads=[{"id": name, "bus": name, "p_kw": [p_kw]}],
        sources=[{"id": "a", "bus": "a"}],
    )


def regulated_feeder(capacitor=None, **regulator):
    """Returns a feeder that runs from grid s through bus a, a regulator and bus r to load b.

    An open tie leads from s straight to b.
    """
    branches = [line("s", "a", 4, 4), line("a", "r", 0, 0.01), line("r", "b"), line("s", "b")]
    return Network(
        buses=[{"id": name, "base_kv": 10, "v_max_pu": 1.06} for name in "sarb"],
        branches=branches,
        switches=[
            {"id": "head", "branch": "s-a", "kind": "breaker"},
            {"id": "load", "load": "b"},
            {"id": "tie", "branch": "s-b", "closed": False},
        ],
        loads=[{"id": "b", "bus": "b", "p_kw": [1000], "q_kvar": [500]}],
        shunts=[{"id": "k", "bus": "b", "q_kvar": [-300], "control": capacitor}] * bool(capacitor),
        sources=[{"id": "s", "bus": "s"}],
        regulators=[{"id": "t", "branch": "a-r", "v_pu": 1.03, **regulator}],
    )


def curtailable(plain, **min_kw):
    loads = (load.model_copy(update={"min_kw": min_kw.get(load.id)}) for load in plain.loads)
    return plain.model_copy(update={"loads": tuple(loads)})


# The tie carries b, and three quarters of c.
TIED = curtailable(
    network("s-a a-b b-c b/t", {"b": 200, "c": 400}, "st", ratings_kva={"bt": 500}), c=100
)
