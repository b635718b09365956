"""Runs the cases on one network, and assumes data where that is asked for."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from gridmend_contracts import InputError, Network
from gridmend_sim.acceptance.bench import Bench, named
from gridmend_sim.acceptance.model import (
    Changes,
    NewService,
    Result,
    SiteSettings,
    UnsuitedError,
)
from gridmend_sim.acceptance.script import Case, Lab
from gridmend_sim.acceptance.survey import Survey
from gridmend_sim.physics.limits import Rule
from gridmend_sim.plant import Plant

_MOST_ASSUMPTIONS = 2
"""A case may first lack the fault levels, and then a setting that is worked out from them."""


@dataclass(frozen=True)
class Subject:
    """The site under test. The simulator knows the service only by these two functions."""

    network: Network
    settings: SiteSettings
    rule: Rule
    service_for: Callable[[Network], NewService]
    amended: Callable[[Network, Changes], Network]


def run_cases(subject: Subject, cases: Iterable[Case], assume: bool = False) -> Iterator[Result]:
    """Yields each case's result. With `assume`, a case that lacks data gets some of its own."""
    labs: dict[str, Lab] = {}

    def lab_with(assumed: Changes) -> Lab:
        if (key := repr(assumed)) not in labs:
            network = subject.amended(subject.network, assumed) if assumed else subject.network
            survey = Survey(Plant(network, subject.rule), subject.settings)
            # A lab of a large network is large, and only neighbouring cases share assumptions.
            for old in [*labs][1:-2]:
                del labs[old]
            labs[key] = Lab(survey, Plant(network, subject.rule), subject.service_for(network))
        return labs[key]

    for case in cases:
        assumed: Changes = {}
        for left in range(_MOST_ASSUMPTIONS * assume, -1, -1):
            try:
                result = _play(case, lab_with(assumed), assumed)
            except UnsuitedError as lack:
                result = Result(case.name, case.title, needs=str(lack), assumed=assumed)
                if left and lack.assumed and (more := {**assumed, **lack.assumed}) != assumed:
                    assumed = more
                    continue
            break
        yield result


def _play(case: Case, lab: Lab, assumed: Changes) -> Result:
    try:
        try:
            case.script(lab)
        except (UnsuitedError, InputError):
            raise
        except Exception as error:  # A crash of the service fails this case, and not the others.
            if not (lab.last and lab.last.steps):
                raise
            lab.last.expect("The case runs to its end.", False, f"{type(error).__name__}: {error}")
        bench = lab.last
        assert bench is not None
        _expect_safe(bench)
        scenario = bench.scenario().model_copy(update={"description": f"{case.title}."})
        steps = tuple(bench.steps)
        return Result(case.name, case.title, None, assumed, steps, bench.timeline(), scenario)
    finally:
        lab.clear()


def _expect_safe(bench: Bench) -> None:
    unsafe = bench.unsafe()
    bench.expect(
        "In the whole case, no operation feeds a fault, leaves a loop, or breaks a limit or an"
        " interlock.",
        not unsafe,
        f"Unsafe: {named(unsafe, 'nothing')}.",
    )
