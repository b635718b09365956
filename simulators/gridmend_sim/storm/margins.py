"""Works out the margins that the service must keep for uncertain load, DER and cold load.

The floor (see `floor`) is computed with the same margins, so that it never demands more load than
the service may pick up.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gridmend_contracts import Load, Source
from gridmend_sim.plant import Plant
from gridmend_sim.storm.model import Settings, Storm


class Case(NamedTuple):
    """Factors on the nominal power of loads and generators. One that is not named has 1."""

    loads: Mapping[str, float] = {}
    sources: Mapping[str, float] = {}
    impedance_factor: float = 1.0


class Margins(NamedTuple):
    """The two extreme cases in which a plan must hold."""

    heavy: Case = Case()
    """The case with the most load and the least generation."""
    light: Case = Case()
    """The case with the least load and the most generation."""


NO_MARGINS = Margins()


def apply(plant: Plant, case: Case, load_factor: float = 1.0) -> None:
    """Scales the plant's loads and generators to a case, with `load_factor` on top for loads."""
    plant.set_load_factors({x: case.loads.get(x, 1) * load_factor for x in plant.topology.loads})
    plant.set_impedance(case.impedance_factor)
    plant.set_source_factors({source: case.sources.get(source, 1) for source in plant.units})


def range_of(part: Load | Source, settings: Settings) -> tuple[float, float]:
    """Returns the lowest and highest factor on a load's or generator's nominal power.

    The element's own `uncertainty` applies if it has one, and otherwise the range in the settings.
    That range does not apply to fuel or storage.
    """
    if part.uncertainty:
        return part.uncertainty.span
    if not _varies(part):
        return 1.0, 1.0
    generates = isinstance(part, Source) or part.total_kva.real < 0
    share = (settings.generation_range if generates else settings.load_range) or 0.0
    return 1 - share, 1 + share


def margins(storm: Storm, plant: Plant) -> Margins:
    """Returns the extreme cases for a plan that starts from the plant's present state.

    Where the lines differ from the file, the service keeps the largest error that it has measured.
    So the heavy case has twice the true error.
    """
    heavy, light = _of_demand(storm, plant)
    return Margins(heavy._replace(impedance_factor=2 * plant.impedance_factor - 1), light)


def _of_demand(storm: Storm, plant: Plant) -> Margins:
    """Returns the extremes of load and generation. Only loads that are dark now can be cold."""
    settings, network = storm.settings, plant.network
    parts: list[Load | Source] = [*network.loads, *network.generators]
    spans = [range_of(part, settings) for part in parts]
    ranged = any(low < high for low, high in spans)
    if not ranged and settings.cold_load_factor == 1:
        return NO_MARGINS
    # Load that was held back for cold load or a range is picked up later, and the service requires
    # extra headroom for such a pick-up.
    headroom = 1 + settings.pickup_headroom
    loads: list[dict[str, float]] = [{}, {}]
    sources: list[dict[str, float]] = [{}, {}]
    for part, (low, high) in zip(parts, spans, strict=True):
        stale = settings.stale_range if ranged and _varies(part) else 0.0
        # The service centres the range on a meter's reading, where it has one.
        read_low, read_high = _metered_span(storm, part)
        low, high = max(low - stale, 0) * read_low, (high + stale) * read_high
        if isinstance(part, Load) and part.total_kva.real >= 0:
            cold = 1 if plant.is_served(part.id) else settings.cold_load_factor
            loads[0][part.id], loads[1][part.id] = high * cold * headroom, low
        else:
            heavy, light = loads if isinstance(part, Load) else sources
            heavy[part.id], light[part.id] = low, high
    return Margins(*map(Case, loads, sources))


def _varies(part: Load | Source) -> bool:
    return isinstance(part, Load) or part.technology not in ("fuel", "storage")


def _metered_span(storm: Storm, part: Load | Source) -> tuple[float, float]:
    """Returns the lowest and highest factor that an element's meter shows, counting nominal too."""
    profiles = storm.scenario.profiles if storm.scenario.metered else ()
    own = (p for p in profiles if part.id in (p.loads if isinstance(part, Load) else p.sources))
    factors = [1.0, *(point.factor for profile in own for point in profile.points)]
    return min(factors), max(factors)
