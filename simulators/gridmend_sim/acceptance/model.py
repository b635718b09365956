"""The data that describes an acceptance test and its results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from gridmend_contracts.scenario import Scenario
from gridmend_sim.storm import Service, Settings
from gridmend_sim.timeline import Entry

Changes = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""The entries of an overlay: new fields, by the kind of part and then by its id."""
Verdict = Literal["pass", "fail", "skipped"]


@dataclass(frozen=True)
class SiteSettings(Settings):
    """The settings of the service under test that decide what a case may expect, and when."""

    auto_return: bool = True
    interrupt_healthy: bool = True
    crews: bool = True
    overload_delay_s: float = 5.0
    least_parallel_s: float = 11.0


class Interruption(NamedTuple):
    """The most customers without supply in an incident, and their customer-minutes."""

    customers: int
    cmi: float


class Tested(Service, Protocol):
    """A service in `auto` mode that also shows its journal."""

    def notes(self) -> list[tuple[float, str]]:
        """Returns each line that the service has written about its work, with its time."""

    def interruptions(self) -> tuple[Interruption, Interruption] | None:
        """Returns the last incident's figures with the scheme and without it, if it has any."""

    def close(self) -> None: ...


NewService = Callable[[], Tested]


class UnsuitedError(Exception):
    """The network lacks what a case needs. With the `assumed` data, the case may get further."""

    def __init__(self, needs: str, assumed: Changes | None = None) -> None:
        super().__init__(needs)
        self.assumed = assumed


@dataclass(frozen=True)
class Check:
    expected: str
    happened: str
    passed: bool


@dataclass(frozen=True)
class Step:
    """One thing that was done to the plant, and the checks of what followed."""

    at_s: float
    done: str
    checks: list[Check] = field(default_factory=list)


@dataclass(frozen=True)
class Result:
    """The outcome of one case."""

    name: str
    title: str
    needs: str | None = None
    """What the network lacks, if the case was skipped."""
    assumed: Changes = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    timeline: tuple[Entry, ...] = ()
    scenario: Scenario | None = None
    """The events as they were played, with the idle time between steps cut short."""

    @property
    def checks(self) -> list[Check]:
        return [check for step in self.steps for check in step.checks]

    @property
    def verdict(self) -> Verdict:
        if self.needs:
            return "skipped"
        return "pass" if self.checks and all(check.passed for check in self.checks) else "fail"
