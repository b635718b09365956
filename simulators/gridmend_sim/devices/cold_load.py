"""Cold load pick-up: what an outage has left dark draws more once a command brings it back.

A load that a command has dropped for a transfer stays warm. So does one that comes back by itself,
such as by a reclose.
"""

from gridmend_contracts.scenario import Scenario
from gridmend_sim.plant import Plant


class ColdLoad:
    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._plant, self._scenario = plant, scenario
        self._dark = self._dark_loads()
        self.interrupted = set(self._dark)
        """Every load that has been without supply."""
        self._cooling = set(self._dark)
        self._cold_until_s: dict[str, float] = {}

    def review(self, now_s: float, by_command: bool) -> bool:
        """Answers a change in the plant. Returns whether any load may now draw something else."""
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
        """A dark load has its factor already, so that a close can be tried out first."""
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
