"""What the service is told to keep in hand. The floor must ask for no more than that allows."""

from collections.abc import Mapping
from typing import NamedTuple

from gridmend_contracts import Load, Source
from gridmend_sim.plant import Plant
from gridmend_sim.storm.model import Settings, Storm


class Case(NamedTuple):
    """Factors on nominal power. What is not named has 1."""

    loads: Mapping[str, float] = {}
    sources: Mapping[str, float] = {}


class Margins(NamedTuple):
    heavy: Case = Case()
    """The most load and the least generation."""
    light: Case = Case()


NO_MARGINS = Margins()


def apply(plant: Plant, case: Case, load_factor: float = 1.0) -> None:
    plant.set_load_factors({x: case.loads.get(x, 1) * load_factor for x in plant.topology.loads})
    plant.set_source_factors({source: case.sources.get(source, 1) for source in plant.units})


def range_of(part: Load | Source, settings: Settings) -> tuple[float, float]:
    """Its own range, or else the configured one. A source with fuel or a store has none."""
    if part.uncertainty:
        return part.uncertainty.span
    if not _varies(part):
        return 1.0, 1.0
    generates = isinstance(part, Source) or part.total_kva.real < 0
    share = (settings.generation_range if generates else settings.load_range) or 0.0
    return 1 - share, 1 + share


def margins(storm: Storm, plant: Plant) -> Margins:
    """For a plan from the present state: only a load that is dark now would come back cold."""
    settings, network = storm.settings, plant.network
    parts: list[Load | Source] = [*network.loads, *network.generators]
    spans = [range_of(part, settings) for part in parts]
    ranged = any(low < high for low, high in spans)
    if not ranged and settings.cold_load_factor == 1:
        return NO_MARGINS
    # Load that cold load or a range has kept dark comes back by a later pick-up.
    headroom = 1 + settings.pickup_headroom
    loads: list[dict[str, float]] = [{}, {}]
    sources: list[dict[str, float]] = [{}, {}]
    for part, (low, high) in zip(parts, spans, strict=True):
        stale = settings.stale_range if ranged and _varies(part) else 0.0
        # A meter moves the estimate, and the range is then about that.
        read_low, read_high = _read(storm, part)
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


def _read(storm: Storm, part: Load | Source) -> tuple[float, float]:
    """The least and the most of nominal power and what the part's meter shows."""
    profiles = storm.scenario.profiles if storm.scenario.metered else ()
    own = (p for p in profiles if part.id in (p.loads if isinstance(part, Load) else p.sources))
    factors = [1.0, *(point.factor for profile in own for point in profile.points)]
    return min(factors), max(factors)
