"""Offers the real service to the simulator's acceptance test, which cannot import it."""

from functools import partial

from gridmend.api.networks import read_network
from gridmend.control.configuration_checks import check_policy
from gridmend.control.events import Note
from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.journal.story import tell
from gridmend.runtime.virtual import VirtualService
from gridmend_contracts import InputError, Network
from gridmend_sim.acceptance.model import Changes, Interruption, NewService, SiteSettings
from gridmend_sim.acceptance.runner import Subject
from gridmend_sim.physics.limits import Rule
from gridmend_sim.storm import SITE

# The field's own timeline already has these.
_ECHOES = ("command", "confirmed", "evidence", "unserved")


class ServiceUnderTest(VirtualService):
    """The service in virtual time, with the answers that `gridmend report` would give."""

    def notes(self) -> list[tuple[float, str]]:
        notes = ((at_s, note) for at_s, note in self.log if isinstance(note, Note))
        return [(at_s, note.text) for at_s, note in notes if note.kind not in _ECHOES]

    def interruptions(self) -> tuple[Interruption, Interruption] | None:
        for story in tell(self.journal.story())[-1:]:
            if (ours := story.with_scheme) and (bare := story.without_scheme):
                return (
                    Interruption(ours.interrupted, ours.cmi),
                    Interruption(bare.interrupted, bare.cmi),
                )
        return None

    def close(self) -> None:
        self.journal.close()


def subject_of(network: Network, policy: Policy) -> Subject:
    if policy.meshed:
        raise InputError("topology: the test counts every loop as unsafe, so it needs radial")
    settings = SiteSettings(
        ack_timeout_s=policy.ack_timeout,
        settle_s=policy.settle,
        close_hold_s=policy.close_hold,
        return_delay_s=policy.return_delay,
        cold_load_factor=policy.cold_load_factor,
        cold_load_time_s=policy.cold_load_time,
        load_range=policy.load_range,
        generation_range=policy.generation_range,
        stale_range=policy.stale_range,
        pickup_delay_s=policy.pickup_delay,
        pickup_headroom=policy.pickup_headroom,
        auto_return=policy.auto_return,
        interrupt_healthy=policy.interrupt_healthy,
        crews=policy.crews,
        overload_delay_s=policy.overload_delay,
        least_parallel_s=policy.least_parallel_s,
    )
    rule = Rule(policy.limits, policy.v_min, policy.v_max, policy.brief_v_max)
    return Subject(network, settings, rule, partial(_service_for, policy), _amended)


def _service_for(policy: Policy, network: Network) -> NewService:
    grid = build_island_grid(network, *policy.limit_settings)
    check_policy(grid, policy)
    return partial(ServiceUnderTest, grid, policy, SITE)


def _amended(network: Network, changes: Changes) -> Network:
    return read_network(network, overlay=changes)
