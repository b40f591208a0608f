"""Reloads the network's folder when it changes, for the daemon and the collector alike.

A bad edit is reported, and the network stays as it was. An older secrets.json never undoes a
revocation or a change of keys: the file `.newest-keys` remembers them, also across a restart.
"""

import json
import re
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.health import Health
from rsu_decoder.network.network import CODEBOOK_FILE, FILES, RADIOS_FILE, SECRETS_FILE, Network
from rsu_decoder.network.secrets import Rekeying, Secrets
from rsu_decoder.network.settings import Settings

LOOK_S = 0.5

_NEWEST_FILE = ".newest-keys"
_OF_RADIOS = ("addresses", "rsu_bauds", "flashed")
_SECTIONS = ("radio", "routing", "node", "rsu", "mqtt")
_NEED_RESTART = re.compile(
    r"\[rsu\] (port|name|web|duplicate_window_s)|\[mqtt\] (?!rsus)|\[node\] downlink"
)


class FolderWatch:
    """`take_up` is given each new network. It may refuse one by raising an exception."""

    def __init__(
        self, network: Network, health: Health, take_up: Callable[[Network], None]
    ) -> None:
        self._network, self._health, self._take_up = network, health, take_up
        self._newest = _read_newest(network)
        # The first look reads the folder again, since it may have changed after it was opened.
        self._marks: list[tuple[int, ...]] | None = None
        self._look_at = 0.0

    def look(self, *, is_working: bool = True) -> None:
        """Cheap to call often. While the network `is_working`, no edit may shut its radios out."""
        if time.monotonic() < self._look_at:
            return
        self._look_at = time.monotonic() + LOOK_S
        before, self._marks = self._marks, [_mark(self._network.folder / name) for name in FILES]
        if before == self._marks:
            return
        try:
            self._reload(is_first=before is None, is_working=is_working)
        except Exception as error:  # whatever a half-written file may cause
            self._health.report("network", f"{error}. Going on with the network as it was")

    def _reload(self, *, is_first: bool, is_working: bool) -> None:
        old, new = self._network, Network.open(self._network.folder)
        if is_working:
            _check_radios_still_fit(old, new)
        is_same_network = new.secrets.master == old.secrets.master
        kept = _with_newest(new.secrets, self._newest) if is_same_network else new.secrets
        problem = kept != new.secrets and _old_secrets_problem(new, kept)
        new = replace(new, secrets=kept)
        changes = list(_changes(old, new))
        if changes or not is_first:
            self._take_up(new)
            self._network = new
        if (kept.revocations, kept.rekeying) != (self._newest.revocations, self._newest.rekeying):
            self._newest = kept
            _write_newest(new)
        if problem:
            self._health.report("network", problem)
        elif changes or not is_first:
            self._health.note("network", _news(new, changes))


def _mark(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _check_radios_still_fit(old: Network, new: Network) -> None:
    """A packet that is skipped is not stored, so undoing the edit would not bring it back."""
    now, before = new.settings, old.settings
    changes = [name for name in ("nodes", "max_hops") if getattr(now, name) < getattr(before, name)]
    changes += ["scheme"] * (now.scheme.name != before.scheme.name)
    changes += [n for n in ("seal", "seal_hash") if getattr(now, n) != getattr(before, n)]
    if changes or new.tag != old.tag:
        what = " and ".join(changes) or "the field's size or the secrets"
        raise InputError(
            f"the change of {what} in {new.folder} would shut out the flashed radios; "
            "undo it, or flash them again and restart"
        )


def _changes(old: Network, new: Network) -> Iterator[str]:
    """Names what differs, and never shows a secret."""
    before, now = _flat(old.settings), _flat(new.settings)
    for name, value in now.items():
        if value != before[name]:
            is_short = isinstance(value, int | float | str)
            yield f"{name} = {json.dumps(value, ensure_ascii=False)}" if is_short else name
    revoked = old.secrets.revocations
    for node, count in sorted(new.secrets.revocations.items()):
        if count > revoked.get(node, 0):
            yield f"the key of node {new.name(node)} is revoked"
    if new.secrets.beacon_key != old.secrets.beacon_key:
        yield "new link and beacon keys"
    if new.tuning.channel != old.tuning.channel:
        yield f"the RSU is to be on channel {new.tuning.channel}"
    if new.secrets != old.secrets and new.secrets.revocations == revoked:
        yield SECRETS_FILE
    flashed = [n for n, address in sorted(new.addresses.items()) if old.addresses.get(n) != address]
    if flashed:
        yield f"a new radio for {', '.join(map(new.name, flashed))}"
    elif any(getattr(old, name) != getattr(new, name) for name in _OF_RADIOS):
        yield RADIOS_FILE
    was, book = old.codebook, new.codebook
    if was and book and not np.array_equal(was.signatures, book.signatures):
        yield CODEBOOK_FILE


def _flat(settings: Settings) -> dict[str, object]:
    flat: dict[str, object] = {}
    for field in fields(settings):
        value = getattr(settings, field.name)
        if field.name in _SECTIONS:
            flat |= {f"[{field.name}] {f.name}": getattr(value, f.name) for f in fields(value)}
        else:
            flat[f"[{field.name}]" if isinstance(value, dict) else field.name] = value
    return flat


def _news(network: Network, changes: list[str]) -> str:
    noted = (one + " (needs a restart)" * bool(_NEED_RESTART.match(one)) for one in changes)
    return f"reloaded {network.folder}: {'; '.join(noted) or 'nothing has changed'}"


def _with_newest(secrets: Secrets, newest: Secrets) -> Secrets:
    """With any revocation or change of keys that `newest` has and it lacks."""
    counts = secrets.revocations
    undone = {node: n for node, n in newest.revocations.items() if n > counts.get(node, 0)}
    rekeying = newest.rekeying if newest.serial > secrets.serial else secrets.rekeying
    return replace(secrets, revocations=counts | undone, rekeying=rekeying)


def _old_secrets_problem(network: Network, kept: Secrets) -> str:
    folder, counts = network.folder, network.secrets.revocations
    harm, fix = "bring back old link keys or an old channel", ""
    if nodes := [node for node, n in sorted(kept.revocations.items()) if n != counts.get(node)]:
        harm = f"make a revoked key of node {', '.join(map(network.name, nodes))} valid again"
        fix = f", or run 'ncee revoke {shlex.quote(str(folder))} --node {nodes[0]}' again"
    return (
        f"{folder / SECRETS_FILE} is an old copy, which would {harm}. That is refused. Put the "
        f"newer file back{fix}. To go back on purpose, delete {folder / _NEWEST_FILE} and restart"
    )


def _owner(network: Network) -> str:
    """Tells this network's file from one that an earlier network left in the folder."""
    return network.secrets.derive("newest keys").hex()


def _read_newest(network: Network) -> Secrets:
    newest = Secrets(network.secrets.master)
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        stored = json.loads((network.folder / _NEWEST_FILE).read_bytes())[_owner(network)]
        counts = {int(node): int(count) for node, count in stored["revocations"].items()}
        rekeying = stored["rekeying"] and Rekeying.from_json(stored["rekeying"])
        newest = replace(newest, revocations=counts, rekeying=rekeying)
    return newest


def _write_newest(network: Network) -> None:
    secrets = network.secrets
    rekeying = secrets.rekeying and secrets.rekeying.to_json()
    data = {_owner(network): {"revocations": secrets.revocations, "rekeying": rekeying}}
    with suppress(OSError):  # in a read-only folder, they are remembered until a restart
        replace_file(network.folder / _NEWEST_FILE, f"{json.dumps(data)}\n".encode(), private=True)
