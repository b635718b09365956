"""The doctor's checks that need no broker: settings, network, libraries and state folder."""

import os
import shutil
from collections.abc import Iterator

from gridmend.checks.report import check_network
from gridmend.control.recovery import fit_to_network
from gridmend.control.state import State
from gridmend.network.model import Grid
from gridmend.runtime.config import Config
from gridmend.runtime.core import recall
from gridmend.runtime.doctor.findings import Finding, if_any
from gridmend.runtime.journal.store import FILE_NAME, read_journal
from gridmend.runtime.journal.story import tell
from gridmend.runtime.protocols.routing import Adapters
from gridmend_contracts import InputError
from gridmend_contracts.files import read_text

_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def check_settings(config: Config) -> Iterator[Finding]:
    if config.token_file:
        read_text(config.token_file)
    yield Finding("settings", "ok", f"site {config.site}, configured for {config.mode} mode")
    if config.broker.startswith("mqtt://") and config.address[0] not in _LOOPBACK:
        text = "commands and any password cross the network unencrypted"
        yield Finding("settings", "warn", text, "use an mqtts:// broker")


def check_model(config: Config, grid: Grid) -> Iterator[Finding]:
    """Yields findings about the network file, such as limits violated before any fault."""
    report = check_network(grid.network, config.v_min, config.v_max)
    overlay = f", with {config.overlay}" if config.overlay else ""
    text = f"{report.buses} buses and {report.switches} switches{overlay}"
    yield Finding("network", "ok", text)
    text, advice = "violations before any fault", "mend the file or its limits: see gridmend check"
    yield from if_any(map(str, report.violations), "network", "warn", text, advice)
    yield from if_any(report.doubts, "network", "warn", "signs of a mistake", "check the file")
    text, advice = "parts of the file left out", "see that none of them bears on switching"
    yield from if_any(report.notes, "network", "warn", text, advice)


def check_extras(adapters: Adapters) -> Iterator[Finding]:
    """Yields whether the optional libraries that the protocols need are installed."""
    try:
        adapters.require_libraries()
    except InputError as error:
        text, _, advice = str(error).partition(": ")
        yield Finding("extras", "fail", text, advice)
    else:
        yield Finding("extras", "ok", "all that the settings need is installed")


def check_state(config: Config, grid: Grid) -> Iterator[Finding]:
    """Yields findings about the state folder, its journal and the room on its disk.

    The check does not try the folder's lock, because holding it could keep a service from starting.
    """
    folder = config.state_dir
    nearest = next(p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):  # noqa: PTH112
        advice = "run this as the service's user, or choose another state_dir"
        yield Finding("state", "fail", f"{nearest} is not a folder that can be written", advice)
        return
    journal = folder / FILE_NAME
    if os.path.lexists(journal) and not os.access(journal, os.W_OK):
        yield Finding("state", "fail", f"{journal} cannot be written", "give it to this user")
        return
    try:
        kept = remembered(config)
        fit_to_network(grid, kept or State())
    except InputError as error:
        advice = "the service will not start on this folder: choose another state_dir"
        yield Finding("state", "fail", str(error), advice)
        return
    if kept and (damage := _damage(config)):
        advice = "report and replay may fail: once no event is open, use a new state_dir"
        yield Finding("state", "warn", f"{journal} is damaged: {damage}", advice)
    text = "has a journal that fits" if kept else "has no journal yet"
    yield Finding("state", "ok", f"{folder} {text}")
    if kept and (mode := kept.authority.mode_under(config.mode)) != config.mode:
        text = f"an operator has set the mode to {mode}, and that outlasts a restart"
        yield Finding("state", "warn", text, f"if that is not meant: gridmend mode {config.mode}")
    room_mb = (shutil.disk_usage(nearest).free + (journal.stat().st_size if kept else 0)) / 1e6
    if room_mb < config.journal_mb:
        text = f"the disk has room for a journal of only {room_mb:,.0f} MB"
        yield Finding("state", "warn", text, "lower journal_mb: a full disk stops all commands")


def _damage(config: Config) -> str | None:
    """Returns a description of any damage to the journal."""
    try:
        with read_journal(config.state_dir) as journal:
            tell(journal.story())
            return journal.damage()
    except InputError as error:
        return str(error).partition(": ")[2]


def remembered(config: Config) -> State | None:
    """Returns the control state that is saved in the journal, or None if there is no journal."""
    path = config.state_dir / FILE_NAME
    if not os.path.lexists(path) or (path.is_file() and not path.stat().st_size):
        return None
    with read_journal(config.state_dir) as journal:
        if (site := journal.kept("site")) not in (None, config.site):
            raise InputError(f"{config.state_dir} belongs to site {site!r}")
        return recall(journal)
