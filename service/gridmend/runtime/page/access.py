"""Decides who may view the operator's page, and who may act through it."""

import hashlib
import hmac
import ipaddress
import os
import time
from collections import deque

import structlog
from aiohttp import web

from gridmend.runtime.config import Config, host_and_port
from gridmend_contracts import InputError
from gridmend_contracts.files import read_text

log = structlog.get_logger()

SHORTEST_TOKEN, LONGEST_TOKEN = 16, 512
MOST_FAILURES, FAILURE_WINDOW_S = 5, 60.0
_REMEMBERED_FAILURES = 1000


def read_token(config: Config) -> str | None:
    """Returns the secret that the page's actions need, or None if none is configured."""
    if config.token_file:
        origin, token = str(config.token_file), read_text(config.token_file)
    elif not (token := os.environ.get(origin := "GRIDMEND_TOKEN", "")):
        return None
    token = token.strip()
    if not (SHORTEST_TOKEN <= len(token) <= LONGEST_TOKEN and all(" " < c <= "~" for c in token)):
        raise InputError(
            f"{origin}: a token is {SHORTEST_TOKEN} to {LONGEST_TOKEN} ASCII characters, with no"
            " spaces; `openssl rand -hex 16` makes one"
        )
    return token


def _digest(token: str) -> bytes:
    """Hashes a token. Hashes all have one length, so comparing them hides the token's length."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Access:
    """Checks each HTTP request's host name, origin and token. Wrong tokens are rate-limited."""

    def __init__(self, config: Config) -> None:
        token = read_token(config)
        self._digest = _digest(token) if token else None
        names = [host_and_port(config.http)[0], *config.http_names.lower().split(",")]
        self._names = {"localhost", *(name.strip() for name in names)}
        self._failures: deque[tuple[float, str | None]] = deque(maxlen=_REMEMBERED_FAILURES)

    @property
    def read_only(self) -> bool:
        return self._digest is None

    def check_site(self, request: web.Request) -> None:
        """Refuses requests from another website's pages, and those for a host name not ours.

        The second check stops DNS rebinding, where someone points a name of theirs at this machine.
        """
        authority = request.headers.get("Host", "").lower()
        if not self._is_ours(authority):
            text = "this is not a name of the service; list it in --http-names, or use the address"
            raise web.HTTPMisdirectedRequest(text=text)
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower().partition("://")[2] != authority:
            raise web.HTTPForbidden(text="the request comes from another site")

    def check_token(self, request: web.Request) -> None:
        """Refuses a request that lacks the token, or whose sender has often given a wrong one."""
        if self._digest is None:
            raise web.HTTPForbidden(text="the page is read-only: the service has no token")
        challenge = {"WWW-Authenticate": "Bearer"}
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token:
            raise web.HTTPUnauthorized(text="this needs the token", headers=challenge)
        now = time.monotonic()
        while self._failures and self._failures[0][0] < now - FAILURE_WINDOW_S:
            self._failures.popleft()
        crowded = len(self._failures) == _REMEMBERED_FAILURES
        if crowded or sum(who == request.remote for _, who in self._failures) >= MOST_FAILURES:
            wait = {"Retry-After": f"{FAILURE_WINDOW_S:.0f}"}
            raise web.HTTPTooManyRequests(text="too many wrong tokens; wait a minute", headers=wait)
        if not hmac.compare_digest(_digest(token), self._digest):
            self._failures.append((now, request.remote))
            log.warning("a wrong token was given to the page", address=request.remote)
            raise web.HTTPUnauthorized(text="the token is wrong", headers=challenge)

    def _is_ours(self, authority: str) -> bool:
        """Returns whether a Host header is allowed. Any IP address is: it cannot be rebound."""
        try:
            host = host_and_port(authority, 80)[0]
            return host in self._names or ipaddress.ip_address(host) is not None
        except ValueError:
            return False
