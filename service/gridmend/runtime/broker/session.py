"""The service's main connection to the broker, from its claim on the site until it breaks."""

import asyncio
import contextlib
from collections.abc import Callable

import aiomqtt
from pydantic import ValidationError

from gridmend.runtime.broker.claim import SiteClaim
from gridmend.runtime.broker.client import DeniedError, Inbox, publish_in, subscribe
from gridmend.runtime.broker.retained import ECHO_WAITS_S, RetainedReader
from gridmend.runtime.messages import Publication, publication
from gridmend_contracts import ServiceStatus, topics
from gridmend_contracts.messages import Claim

# After this many live reports, the session checks for lost messages. A broker's queue that holds
# twice as many cannot overflow unnoticed.
_BURST = 40


class BrokerSession:
    """One MQTT connection, which carries the site claim, the status, plans and native messages.

    The session itself handles the `status` and `claim` topics, by which instances of the service
    find each other. It passes all other messages to `receive`.
    """

    def __init__(
        self,
        client: aiomqtt.Client,
        inbox: Inbox,
        group: asyncio.TaskGroup,
        site: str,
        site_claim: SiteClaim,
        receive: Callable[[str, bytes, bool], None],
    ) -> None:
        self.site = site
        self._client, self._group, self._site_claim = client, group, site_claim
        self.receive = receive  # Takes the messages that are not a status or a claim.
        self._status_topic, self._claim_topic = topics.STATUS.topic(site), topics.CLAIM.topic(site)
        self.retained = RetainedReader(client, self._status_topic, self.catch_up)
        self.is_status_heard = False
        self._claims = self._echoed = self._live_count = 0
        self._wake = asyncio.Event()
        self._status: Publication | None = None
        self._open = True
        client.pending_calls_threshold = 1000
        group.create_task(inbox.serve(client, self._take)).add_done_callback(self._close)

    def publish(self, message: Publication) -> None:
        """Publishes a message in order, without waiting for the last one to be acknowledged."""
        if message.topic == self._status_topic:
            self._status = message
        if self._open:
            topic, payload, retain = message
            publish_in(self._group, self._client, topic, payload, qos=1, retain=retain)

    async def claim_site(self) -> None:
        """Announces this instance, waits for objections, and then takes the site.

        If another instance holds the site, its answer raises `RivalError` in the session's task
        group.
        """
        await subscribe(self._client, [self._status_topic, self._claim_topic])
        await self.catch_up()
        await asyncio.sleep(self._site_claim.listen_s)
        self._site_claim.holding = True

    async def catch_up(self) -> bool:
        """Waits until all that the broker has queued for us has arrived, retained messages too.

        The method publishes a claim and waits for its echo, which comes at the end of the queue. It
        publishes another if the echo is late, and returns whether the first one came back in time.
        """
        first = self._claims + 1
        for wait_s in ECHO_WAITS_S:
            self._claims += 1
            claim = self._site_claim.claim(number=self._claims)
            self.publish(publication(topics.CLAIM, self.site, claim))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._until(lambda: self._echoed >= first)
                return self._echoed == first
        raise DeniedError(
            f"the broker does not pass on what is published to {self._claim_topic}: its access"
            " list must let this login read and write there"
        )

    async def await_burst(self) -> None:
        """Returns once live reports have queued up at the broker, which may have dropped some."""
        while True:
            self._live_count = 0
            await self._until(lambda: self._live_count >= _BURST)
            if not await self.catch_up() or self._live_count >= 2 * _BURST:
                return

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._wake.clear()
            await self._wake.wait()

    def _close(self, _: object) -> None:
        self._open = False

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        """Handles one incoming message."""
        if not self.retained.is_news(topic, payload, retained):
            return None
        try:
            if topic == self._status_topic:
                return self._take_status(ServiceStatus.model_validate_json(payload))
            if topic == self._claim_topic and not retained:
                return self._take_claim(Claim.model_validate_json(payload))
        except ValidationError:
            pass  # The message goes on to the core, which counts it as rejected.
        self._live_count += not retained
        if self._live_count == _BURST:
            self._wake.set()
        return self.receive(topic, payload, retained)

    def _take_status(self, status: ServiceStatus) -> None:
        self._site_claim.see_status(status)
        self.is_status_heard |= status.instance == self._site_claim.instance
        # The retained status must be ours. It is published again over a last will, and over the
        # last status of an instance that is giving way.
        if self._status and (status.state == "offline" or status.epoch < self._site_claim.epoch):
            self.publish(self._status)

    def _take_claim(self, claim: Claim) -> None:
        if claim.instance == self._site_claim.instance:
            if not claim.answer:
                self._echoed = max(self._echoed, claim.number)
                self._wake.set()
        elif answer := self._site_claim.see_claim(claim):
            self.publish(publication(topics.CLAIM, self.site, answer))
            if self._status:
                self.publish(self._status)
