"""Tells the crew where to look within a located zone, from the current that the breaker measured.

The whole zone stays dead all the same. The study can take long on a large feeder, so it waits until
the switching has paused.
"""

from gridmend.control.flisr import holds
from gridmend.control.site import Site
from gridmend.control.wording import listing
from gridmend.network.situation import locate
from gridmend.powerflow.fault_distance import fault_places


def narrow_down(site: Site) -> None:
    """Works out the likely places of each located fault that has a reading and has not had that."""
    grid, state, plan = site.grid, site.state, site.state.planning.plan
    if state.commands.operation or (plan and plan.state in ("planning", "running")):
        return
    for key, hold in list(state.holds.by_key.items()):
        if (reading := hold.reading) is None:
            continue
        places = fault_places(
            grid,
            site.model.situation,
            grid.closed_but(name for name in reading.open_then if name in site.switches.by_name),
            grid.switch_edge(reading.breaker),
            reading.fault_a,
            locate(grid, hold.elements)[0],
        )
        holds.note_places(site, key, (places.likely or places.possible) if places else ())
        if places:
            where = f"at {listing(places.likely)}, or nearer" if places.likely else ""
            where = where or f"no further out than {places.possible[-1]}"
            site.note("fault", f"the current at {reading.breaker} puts the fault {where}")
