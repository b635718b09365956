"""Makes sure that only one instance of the service commands a site.

A starting instance publishes a claim and listens. If another instance already holds the site, that
one answers, and the newcomer stops. After a network split, two instances may both hold the site.
Then the one with the higher epoch stays. The epoch is a number that rises at each start of the
service, and controllers drop commands from an older one.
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
    """This instance's name and epoch, and whether it holds the site yet."""

    def __init__(self, last_epoch: int) -> None:
        self.instance = secrets.token_hex(6)
        # The clock keeps the epoch rising even if both the journal and the broker are new.
        self.epoch = max(last_epoch + 1, int(time.time()))
        self.holding = False
        self.listen_s = _LISTEN_S

    def claim(self, answer: bool = False, number: int = 0) -> Claim:
        """Returns this instance's claim message. `number` lets the sender recognise its echo."""
        return Claim(
            instance=self.instance,
            epoch=self.epoch,
            holding=self.holding,
            answer=answer,
            number=number,
        )

    def see_status(self, status: ServiceStatus) -> None:
        """Takes a status from the broker. Until the site is held, our epoch rises above its epoch.

        Another instance's status that does not say `offline` may come from one that is alive but
        slow. So this instance then listens longer for an answer.
        """
        if not self.holding:
            self.epoch = max(self.epoch, status.epoch + 1)
            taken = status.state != "offline" and status.instance != self.instance
            self.listen_s = _LISTEN_WHEN_TAKEN_S if taken else _LISTEN_S

    def see_claim(self, rival: Claim) -> Claim | None:
        """Returns the answer to another instance's claim, if it needs one.

        Raises `RivalError` if the other claim is the stronger.
        """
        if _rank(rival) > _rank(self.claim()):
            self.holding = False
            raise RivalError(f"instance {rival.instance}, of epoch {rival.epoch}, has this site")
        return None if rival.answer and not rival.holding else self.claim(answer=True)


def _rank(claim: Claim) -> tuple[bool, int, str]:
    """Returns a key by which the stronger claim sorts higher. A holder beats a newcomer."""
    # Newcomers' epochs are still rising. If those counted, each might see the other win.
    return claim.holding, claim.epoch if claim.holding else 0, claim.instance
