"""One connection to the broker, from the claim on the site until it breaks."""

import asyncio
from collections.abc import Callable, Iterable

import aiomqtt
from pydantic import ValidationError

from gridmend.runtime.claim import Tenure
from gridmend.runtime.mqtt import Inbox, publish_in, subscribe
from gridmend.runtime.wire import Publication, publication
from gridmend_contracts import ServiceStatus, topics
from gridmend_contracts.messages import Claim

_ECHO_TIMEOUT_S = 5.0
_ECHO_TRIES = 4


class Link:
    def __init__(
        self,
        client: aiomqtt.Client,
        inbox: Inbox,
        group: asyncio.TaskGroup,
        site: str,
        tenure: Tenure,
        receive: Callable[[str, bytes, bool], None],
    ) -> None:
        self.site = site
        self._client, self._group, self._tenure, self._receive = client, group, tenure, receive
        self._status_topic, self._claim_topic = topics.STATUS.topic(site), topics.CLAIM.topic(site)
        self._echo = asyncio.Event()
        self._status: Publication | None = None
        self._open = True
        client.pending_calls_threshold = 1000
        group.create_task(inbox.serve(client, self._take)).add_done_callback(self._close)

    def publish(self, message: Publication) -> None:
        """In order, and without waiting for the broker's acknowledgement of the last."""
        if message.topic == self._status_topic:
            self._status = message
        if self._open:
            topic, payload, retain = message
            publish_in(self._group, self._client, topic, payload, qos=1, retain=retain)

    async def subscribe(self, channels: Iterable[topics.Channel]) -> None:
        await subscribe(self._client, [channel.subscription(self.site) for channel in channels])

    async def claim_site(self) -> None:
        await self.subscribe((topics.STATUS, topics.CLAIM))
        await self.catch_up()
        await asyncio.sleep(self._tenure.listen_s)
        self._tenure.holding = True

    async def catch_up(self) -> None:
        """Our claim comes back after all that the broker had for us, retained messages too."""
        self._echo.clear()
        for _ in range(_ECHO_TRIES):
            self.publish(publication(topics.CLAIM, self.site, self._tenure.claim()))
            try:
                async with asyncio.timeout(_ECHO_TIMEOUT_S):
                    await self._echo.wait()
            except TimeoutError:
                continue
            return
        raise aiomqtt.MqttError(
            f"the broker does not pass on what we publish to {self._claim_topic}"
        )

    def _close(self, _: object) -> None:
        self._open = False

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if topic == self._status_topic:
                return self._take_status(ServiceStatus.model_validate_json(payload))
            if topic == self._claim_topic and not retained:
                return self._take_claim(Claim.model_validate_json(payload))
        except ValidationError:
            pass  # The core counts it.
        return self._receive(topic, payload, retained)

    def _take_status(self, status: ServiceStatus) -> None:
        self._tenure.see_status(status)
        # No will may stand for us, nor the last word of an instance that is giving way.
        if self._status and (status.state == "offline" or status.epoch < self._tenure.epoch):
            self.publish(self._status)

    def _take_claim(self, claim: Claim) -> None:
        if claim.instance == self._tenure.instance:
            if not claim.answer:
                self._echo.set()
        elif answer := self._tenure.see_claim(claim):
            self.publish(publication(topics.CLAIM, self.site, answer))
            if self._status:
                self.publish(self._status)
