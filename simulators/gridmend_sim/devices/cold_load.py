"""Cold load pick-up: after an outage, a load draws more than usual for a while.

The extra demand applies when a command restores a load that an outage left dark. It does not apply
to a load that a command dropped for a transfer, or to one that comes back without a command, such
as by a reclose.
"""

from gridmend_contracts.scenario import Scenario
from gridmend_sim.plant import Plant


class ColdLoad:
    """Tracks which loads are cold, and until when."""

    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._plant, self._scenario = plant, scenario
        self._dark = self._dark_loads()
        self.interrupted = set(self._dark)
        """Every load that has been without supply."""
        self._cooling = set(self._dark)
        self._cold_until_s: dict[str, float] = {}

    def review(self, now_s: float, by_command: bool) -> bool:
        """Notes which loads have lost or regained supply.

        Returns whether the cold-load factors may have changed.
        """
        was_dark, self._dark = self._dark, self._dark_loads()
        if self._dark == was_dark:
            return False
        self.interrupted |= self._dark
        if by_command:
            until_s = now_s + self._scenario.cold_load_time_s
            self._cold_until_s |= dict.fromkeys(self._cooling - self._dark, until_s)
        else:
            self._cooling |= self._dark - was_dark
        self._cooling &= self._dark
        return self._scenario.cold_load_factor > 1

    def factors(self, now_s: float) -> dict[str, float]:
        """Returns the cold-load factor of each load that is cold.

        A load that is still dark already has its factor, so that a trial of the close sees the
        demand that the close would pick up.
        """
        if (factor := self._scenario.cold_load_factor) == 1:
            return {}
        return {
            load.id: factor
            for load in self._plant.network.loads
            if load.total_kva.real > 0
            and (load.id in self._cooling or now_s < self._cold_until_s.get(load.id, 0))
        }

    def _dark_loads(self) -> set[str]:
        return {load for load in self._plant.topology.loads if not self._plant.is_served(load)}
