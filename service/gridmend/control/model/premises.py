"""The facts that a plan rests on. A plan is outdated as soon as one of them differs.

The premises leave out what a plan changes itself, such as the positions of the switches that it
operates. They also leave out loads and taps, which change all the time. The interlocks check those
against the live state before each step.
"""

import hashlib

from gridmend.control.model.fleet import Fleet
from gridmend.control.model.switches import SwitchStates
from gridmend.control.state import State


def premises_digest(state: State, switches: SwitchStates, fleet: Fleet) -> str:
    """Returns a short string that changes whenever a premise does."""
    offline = state.out_of_touch.offline
    facts = (
        # Where the trouble is.
        [(name, fault.element) for name, fault in state.faults.by_name.items() if fault.active],
        [(key, hold.kind) for key, hold in state.holds.by_key.items()],
        [*state.protection.reclosing],
        [*state.supply.lost],
        [*state.supply.back_at],
        [*state.measured.backfed],
        [*state.relays.open_shares],
        state.is_repaired,
        # What the schedule rules out.
        (state.period.start_s is None, state.period.resting, [*state.period.stopped]),
        # Which devices can be used.
        [*state.latches.reasons],
        [*state.latches.barred],
        [*state.out_of_touch.distrusted],
        [name for name in offline if name in state.loads.current or name in fleet.controllers],
        [source for source in state.sources.current if fleet.interlock(source) is None],
        [name for name, report in state.taps.reports.items() if not report.auto],
        # What has happened that no plan foresaw.
        state.uncommanded.operations,
        state.commands.mishaps,
        state.authority.renewals,
    )
    digest = hashlib.blake2s(ascii(facts).encode(), digest_size=12)
    for mask in switches.doubtful, switches.operable, switches.hot_line, switches.for_crews:
        digest.update(mask.tobytes())
    return digest.hexdigest()
