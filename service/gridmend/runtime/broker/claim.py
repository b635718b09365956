"""Sees that only one instance commands a site.

A newcomer announces itself and listens. One that already holds the site answers, and the
newcomer leaves. Where two both hold it, after a split, the higher epoch stays.
"""

import secrets
import time

from gridmend_contracts import ServiceStatus
from gridmend_contracts.messages import Claim

_LISTEN_S = 0.3
_LISTEN_WHEN_TAKEN_S = 5.0


class RivalError(Exception):
    """Another instance commands the site."""


class SiteClaim:
    def __init__(self, last_epoch: int) -> None:
        self.instance = secrets.token_hex(6)
        # The clock keeps the epoch rising even if both the journal and the broker are new.
        self.epoch = max(last_epoch + 1, int(time.time()))
        self.holding = False
        self.listen_s = _LISTEN_S

    def claim(self, answer: bool = False, number: int = 0) -> Claim:
        return Claim(
            instance=self.instance,
            epoch=self.epoch,
            holding=self.holding,
            answer=answer,
            number=number,
        )

    def see_status(self, status: ServiceStatus) -> None:
        """Another's status that does not say `offline` may be from one that is only slow."""
        if not self.holding:
            self.epoch = max(self.epoch, status.epoch + 1)
            taken = status.state != "offline" and status.instance != self.instance
            self.listen_s = _LISTEN_WHEN_TAKEN_S if taken else _LISTEN_S

    def see_claim(self, rival: Claim) -> Claim | None:
        """The answer to another's claim. Raises `RivalError` where that claim is the stronger."""
        if _rank(rival) > _rank(self.claim()):
            self.holding = False
            raise RivalError(f"instance {rival.instance}, of epoch {rival.epoch}, has this site")
        return None if rival.answer and not rival.holding else self.claim(answer=True)


def _rank(claim: Claim) -> tuple[bool, int, str]:
    # Between newcomers the epoch is left out: it is still moving, so each might see the other win.
    return claim.holding, claim.epoch if claim.holding else 0, claim.instance
