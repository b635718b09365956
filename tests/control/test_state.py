"""The rules of the control state's design, checked while storms play."""

import re
import sys
from collections import defaultdict

import numpy as np
import pytest

from gridmend.cli.storm import play
from gridmend.control.reasons import Cause, Reason
from gridmend.control.site import Site
from gridmend.control.state import State
from gridmend.control.wording import in_words
from gridmend.runtime import core
from gridmend.runtime.journal import codec

STORMS = [
    *(("baran-wu-33", seed) for seed in range(6)),
    *(("ieee13-microgrids", seed) for seed in range(2)),
    ("ieee123-regulated", 0),
]


def test_only_its_owner_writes_each_part(monkeypatch):
    writers, real = defaultdict(set), Site.__init__

    def watcher_for(name):
        def note_writer(_key):
            frame = sys._getframe(1)
            while frame.f_globals["__name__"].endswith("state.part"):
                frame = frame.f_back
            writers[name].add(frame.f_globals["__name__"].removeprefix("gridmend.control."))

        return note_writer

    def watched_site(self, grid, policy, state):
        real(self, grid, policy, state)
        for name, part in vars(state).items():
            part.watch(watcher_for(name))

    monkeypatch.setattr(Site, "__init__", watched_site)
    for network, seed in STORMS:
        play(network, seed)
    owners = {n: {re.search("Owner: `(.+?)`", p.__doc__)[1]} for n, p in vars(State()).items()}
    assert len(writers) > 20
    assert writers == {name: owners[name] for name in writers}


@pytest.mark.parametrize(("network", "seed"), STORMS[4:])
def test_the_cached_model_is_what_the_stored_state_gives(network, seed, monkeypatch):
    real, ticks = core.handle, []

    def handle(site, now, event):
        effects = real(site, now, event)
        if effects:
            fresh = Site(site.grid, site.policy, codec.load_state(codec.dump_state(site.state)))
            assert fresh.premises == site.premises
            np.testing.assert_equal(vars(fresh.model.situation), vars(site.model.situation))
            np.testing.assert_equal(fresh.model.live_grid.pool, site.model.live_grid.pool)
            ticks.append(now)
        return effects

    monkeypatch.setattr(core, "handle", handle)
    play(network, seed)
    assert len(ticks) > 20


@pytest.mark.parametrize("cause", Cause)
def test_every_cause_has_words_and_a_name_stays_text(cause):
    words = in_words(Reason(cause, ("{1}", "b")))
    assert words and "{0}" not in words
