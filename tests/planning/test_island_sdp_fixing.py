"""Tests each step of the rule that rounds partly served loads to on or off."""

import numpy as np
import pytest

from gridmend.planning.methods.island_sdp.fixing import close_levels, criterion_holds, fix_loads


def fix(status, weighted_load, limited=()):
    at_limit = np.isin(np.arange(len(status)), limited)
    return fix_loads(np.array(status, float), np.array(weighted_load, float), at_limit)


def settled(found):
    return found.step, found.served.nonzero()[0].tolist(), found.dropped.nonzero()[0].tolist()


def test_solver_noise_is_not_a_fraction():
    assert settled(fix([0.99999, 1e-6], [10, 10])) == (None, [0], [1])


def test_step_3_drops_loads_that_weigh_more_than_the_gap():
    found = fix([1, 0.5, 0, 0], [100, 10, 10, 0.2])
    assert settled(found) == (3, [0], [1, 2])
    assert (found.relaxed_objective, found.whole_objective) == (105, 100)


def test_step_4_drops_the_least_served_load_on_a_limit():
    assert settled(fix([0.9, 0.6, 0.3], [10, 10, 10], limited=[0, 1])) == (4, [], [1])


def test_step_5_keeps_as_many_as_the_gap_pays_for():
    found = fix([0.9, 0.3, 0.6, 0, 0], [10, 10, 10, 10, 0.2])
    assert settled(found) == (5, [], [1, 2, 3])
    assert found.promised_gain == 10


def test_the_criterion_needs_each_promise_kept_and_no_step_4():
    shared, limited = fix([0.9, 0.6], [10, 10]), fix([0.9, 0.6], [10, 10], limited=[1])
    kept, broken = fix([1, 0], [10, 10]), fix([0, 0], [10, 10])
    assert criterion_holds([shared, kept])
    assert not criterion_holds([shared, broken])
    assert not criterion_holds([limited, kept])
    assert not criterion_holds([shared])


@pytest.mark.parametrize(
    ("weights", "load_kw", "close"),
    [
        ([100, 10, 10], [50, 50, 50], []),
        ([15, 10, 10], [50, 50, 50], [15]),
        ([100, 10, 10], [900, 50, 50], [100]),
    ],
)
def test_levels_that_are_too_close_are_named(weights, load_kw, close):
    weighted_load = np.array(weights, float)
    assert close_levels(weighted_load, np.array(load_kw, float)) == close
