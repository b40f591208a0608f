"""`ncee push` and `ncee rekey`: what must change, and in which order.

Every change goes the same way. Write a generation to each node, order them all to try it at one
moment, ask each whether it runs, and only then tell it to keep it. A node that is not told returns
to what it had. Three things are done so:

    update   new periods or applications. Each node keeps its own, or not.
    move     new keys or a new channel. The RSUs try it too, and all keep it or none does.
    fetch    the relays and RSUs visit an earlier tuning, to move the nodes that were left there.

Nothing is remembered between runs but what secrets.json says, so any run can be cut off and made
again. Before the first node keeps a move, that file lists every node as left behind, and a node
leaves the list only once it has answered on the new tuning.
"""

import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.common.words import count
from rsu_decoder.downlink.client import Courier
from rsu_decoder.downlink.engine import NO_DOWNLINK
from rsu_decoder.downlink.fleet import RSU_WAIT_S, Change, Fleet, Pace
from rsu_decoder.downlink.generations import NodeError, Status, Steps, check_flash, free_flash
from rsu_decoder.downlink.tuner import TuningTrial
from rsu_decoder.firmware_image.compiler import compile_image, require_compiler
from rsu_decoder.firmware_image.heap import check_fits
from rsu_decoder.firmware_image.sources import APP_FILE, node_image
from rsu_decoder.network.description import PERIODS, Description
from rsu_decoder.network.network import Network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.secrets import KEY_BYTES, Rekeying, Secrets, Tuning

_MOVE_ATTEMPTS = 3
_CENSUS_S = 30.0  # by then a daemon that has just started has heard the nodes near and far
_RETURN_S = 5.0  # after a trial, for the nodes to restart
_MICROPYTHONS = {0: None, 5: (1, 12), 6: (1, 20)}  # by the version of their bytecode
_NEEDS_CABLE = (
    "the folder's size, routes, leaves or reports have changed since it was flashed, "
    "and that needs a cable"
)


class UpdateSummary(NamedTuple):
    """Each node that a run has looked at is in one of the first three."""

    changed: list[int]
    unchanged: list[int]
    problems: dict[int, str]
    free_flash: dict[int, int]
    rsus_behind: list[str]


def name_nodes(network: Network, nodes: Collection[int]) -> str:
    return ("node " if len(nodes) == 1 else "nodes ") + ", ".join(map(network.name, sorted(nodes)))


class Updater:
    """For one run. `confirm` is shown what will be done and what is lost, and raises to refuse."""

    def __init__(
        self,
        network: Network,
        courier: Courier,
        confirm: Callable[[list[str]], None],
        progress: Progress = silent,
    ) -> None:
        network.check_update_secret()
        self._fleet, self._confirm = Fleet(network, courier, progress), confirm
        self.has_moved = False
        self._statuses: dict[int, Status] = {}  # of the nodes that answer
        self._changed: set[int] = set()
        self._need_cable: set[int] = set()
        self._deployed: list[int] = []
        self._spare: list[int] = []
        self._rsus: set[str] = set()  # those that move along
        self._rsus_behind: list[str] = []

    @property
    def network(self) -> Network:
        return self._fleet.network

    def push(self, app_of: Callable[[int], bytes | None], only: int | None = None) -> UpdateSummary:
        nodes = self._begin(only)
        apps = {node: app_of(node) for node in nodes}
        self._survey(nodes)
        if only is not None and only not in self._statuses and self.network.is_revoked(only):
            raise InputError(f"node {self.network.name(only)} is revoked; flash a radio for it")
        behind, changes = self._behind(nodes), self._plan(apps)
        lines = self._describe(changes) + self._describe_fetch(behind)
        was, channel = self._tuning().channel, self.network.settings.radio.channel
        is_move = was != channel and bool(self._statuses or behind)
        if is_move and only is None:
            lines += [f"The network moves from channel {was} to {channel}."]
            lines += self._describe_losses(behind)
        if lines:
            self._confirm(lines)
        if behind:
            self._fetch(behind)
            changes = self._plan(apps)
        failed = self._update(changes)
        problems = self._fleet.problems
        if is_move and failed:  # they may still be on trial, and a move would leave them behind
            for node in failed:
                problems[node] += ", and the channel stays as it was"
            self._rsus_behind = []
        elif is_move and only is None:
            self._move(lambda: self._tuning()._replace(channel=channel))
        elif is_move and only in self._statuses:
            problems[only] = "the channel changes for all nodes at once; leave out --node"
        return self._end()

    def rekey(self) -> UpdateSummary:
        settings = self.network.settings
        if not settings.radio.encrypt and settings.seal == "off":
            raise InputError("this network has neither encryption nor seals, so no keys to change")
        nodes = self._begin(None)
        self._survey(nodes)
        behind = self._behind(nodes)
        self._check_any(self._statuses or behind)
        moving = count(len(self._statuses) + len(behind), "node")
        lines = [f"The RSU and {moving} move to new link and beacon keys."]
        self._confirm(self._describe_fetch(behind) + lines + self._describe_losses(behind))
        self._fetch(behind)
        self._move(self._new_keys)
        return self._end()

    # Finding out.

    def _begin(self, only: int | None) -> list[int]:
        """The nodes to work on: those that are deployed, as far as folder or daemon knows."""
        fleet, network, rekeying = self._fleet, self.network, self.network.secrets.rekeying
        ids, behind = range(1, network.settings.nodes), rekeying.behind if rekeying else {}
        if rekeying:
            # The time may be a wrong clock's, so wait no longer than any trial lasts.
            latest = fleet.now() + 2 * fleet.pace.trial + fleet.wait_s(*ids)
            fleet.sleep("Waiting for an interrupted trial to end", min(rekeying.trial_ends, latest))
        while True:
            census = json.loads(fleet.ask_daemon("nodes"))
            known = {*census["heard"], *network.addresses, *behind}
            self._spare = [n for n in ids if n not in known and not network.is_revoked(n)]
            if only in known or not self._spare or census["listened_s"] >= _CENSUS_S:
                break
            fleet.sleep("Listening for nodes", fleet.now() + 1)
        self._deployed = [node for node in ids if node in known]
        nodes = self._deployed if only is None else [only]
        if not nodes:
            raise RadioError("the daemon has heard no node, and none was flashed from this folder")
        fleet.pace = Pace.of(len(self._deployed if behind else nodes))
        return nodes

    def _survey(self, nodes: Collection[int]) -> None:
        fleet = self._fleet
        for node in nodes:
            self._statuses.pop(node, None)
            fleet.problems.pop(node, None)
        statuses = fleet.ask(nodes)
        # An interrupted run may have left a trial, or the order for one. Its result is not known.
        unsettled = [node for node, status in statuses.items() if status.order]
        fleet.put_back(unsettled)
        self._statuses |= {n: one for n, one in statuses.items() if n not in unsettled}
        self._statuses |= fleet.ask(unsettled)
        self._forget_revoked()
        here = self._tuning()
        found = [n for n, status in self._statuses.items() if status.description.tuning == here]
        self._change_secrets(lambda secrets: secrets.without_behind(*found))

    def _forget_revoked(self) -> None:
        """It is no problem that these are silent. One that answers is a new radio."""
        problems = self._fleet.problems
        for node in [n for n in problems if n not in self._statuses and self.network.is_revoked(n)]:
            del problems[node]

    def _behind(self, nodes: Collection[int]) -> dict[int, Tuning]:
        rekeying = self.network.secrets.rekeying
        return {
            node: tuning
            for node, tuning in (rekeying.behind if rekeying else {}).items()
            if node in nodes and node not in self._statuses and tuning != self._tuning()
        }

    def _tuning(self) -> Tuning:
        """Until the first move, only the nodes that answer show which channel the RSU is on."""
        if self.network.secrets.rekeying or not self._statuses:
            return self.network.tuning
        channels = Counter(status.description.channel for status in self._statuses.values())
        return Tuning(0, channels.most_common(1)[0][0])

    def _plan(self, apps: Mapping[int, bytes | None]) -> dict[int, Change]:
        changes = {}
        for node in sorted(apps.keys() & self._statuses.keys()):
            status = self._statuses[node]
            try:
                change = self._wanted(node, apps[node], status)
                if change.description != status.description:
                    check_flash(self.network, node, status, change.app)
                    changes[node] = change
            except NodeError as error:
                self._fleet.problems[node] = str(error)
        return changes

    def _wanted(self, node: int, app: bytes | None, status: Status) -> Change:
        config, has = self.network.node_config(node).with_app(app), status.description
        folder = Description.unpack(config.description)
        if folder.cable_digest != has.cable_digest or (folder.report_ms and not has.can_report):
            self._need_cable.add(node)
        taken = {name: getattr(folder, name) for name in (*PERIODS, "app_mark", "app_digest")}
        taken["report_ms"] *= has.can_report
        wanted = has._replace(**taken, **self._tuning()._asdict())
        if wanted.app_digest == has.app_digest:
            return Change(wanted)
        if status.bytecode not in _MICROPYTHONS:
            raise NodeError(f"it runs bytecode of version {status.bytecode}; upgrade ncee")
        version, image = _MICROPYTHONS[status.bytecode], node_image(config, app)
        try:
            require_compiler(version)
            (file,) = compile_image({APP_FILE: image[APP_FILE]}, version).values()
            check_fits(image, is_bytecode=version is not None or not _fits_as_source(config))
        except InputError as error:
            raise InputError(f"node {self.network.name(node)}: {error}") from None
        return Change(wanted, file)

    # Telling the user.

    def _first_problem(self) -> str:
        named = (f"node {self.network.name(n)}: {why}" for n, why in self._fleet.problems.items())
        return next(named, "all are revoked")

    def _check_any(self, nodes: Collection[int]) -> None:
        if not nodes:
            raise RadioError(f"no node can be moved, so none was ({self._first_problem()})")

    def _describe(self, changes: Mapping[int, Change]) -> list[str]:
        groups: dict[str, list[int]] = {}
        for node, (wanted, app) in changes.items():
            has, parts = self._statuses[node].description, []
            if app:
                path = self.network.app_path(node)
                name = f"application {path.name}" if path else "the default application"
                parts.append(f"{name} ({len(app):,} bytes)")
            for name in PERIODS:
                old, new = (getattr(one, name) for one in (has, wanted))
                if old != new:
                    scale = 1000 if name.endswith("_ms") else 1
                    parts.append(f"{name.replace('_ms', '_s')} {old / scale:g} → {new / scale:g}")
            groups.setdefault(", ".join(parts) or "the present keys", []).append(node)
        return [f"For {name_nodes(self.network, nodes)}: {what}." for what, nodes in groups.items()]

    def _describe_fetch(self, behind: Collection[int]) -> list[str]:
        if not behind:
            return []
        return [
            f"To fetch {name_nodes(self.network, behind)} from earlier keys or another channel, "
            "the network goes back there for a few minutes. Revoke a node that is gone for good."
        ]

    def _describe_losses(self, fetched: Collection[int]) -> list[str]:
        """All that a move would leave behind. It also finds out which RSUs come along."""
        network = self.network
        lines = [
            f"Node {network.name(node)} is left behind, and delivers nothing until "
            + ("it is flashed" if why == NO_DOWNLINK else "'ncee push' fetches it")
            + f": {why}."
            for node, why in sorted(self._fleet.problems.items())
            if node not in self._statuses and node not in fetched
        ]
        ids = range(1, network.settings.nodes)
        if revoked := [n for n in ids if network.is_revoked(n) and n not in self._statuses]:
            lines.append(f"Revoked, and so shut out: {name_nodes(network, revoked)}.")
        if self._spare:
            spare = name_nodes(network, self._spare)
            lines.append(f"Taken to be spare, as never flashed or heard: {spare}.")
        confirmed, absent = json.loads(self._fleet.ask_daemon("tune"))
        if not confirmed:
            raise RadioError("no RSU takes the order; see the log of each daemon")
        others = len(network.rsu_addresses) - len(confirmed) - len(absent)
        self._rsus, self._rsus_behind = set(confirmed), absent + ["listed in radios.json"] * others
        return lines + [
            f"An RSU ({name}) cannot be reached from this folder. It hears nothing until it has "
            "the new secrets.json."
            for name in self._rsus_behind
        ]

    def _end(self) -> UpdateSummary:
        problems = dict.fromkeys(self._need_cable, _NEEDS_CABLE) | self._fleet.problems
        return UpdateSummary(
            sorted(self._changed - problems.keys()),
            sorted(self._statuses.keys() - self._changed - problems.keys()),
            problems,
            {n: free_flash(self.network, n, status) for n, status in self._statuses.items()},
            self._rsus_behind,
        )

    # Changing.

    def _update(self, changes: Mapping[int, Change]) -> set[int]:
        """Returns the nodes on which it failed."""
        fleet = self._fleet
        numbers = fleet.write(changes, fleet.pace.trial)
        moment = fleet.now() + fleet.pace.lead
        fleet.try_at(numbers, moment)
        running = fleet.verify(numbers, moment)
        broken = {n: one for n, one in running.items() if one.last_error and changes[n].app}
        kept = self._keep({n: one for n, one in running.items() if n not in broken}, moment)
        fleet.put_back(broken)
        for node, status in broken.items():
            fleet.problems[node] = (
                f"its application failed on trial ({status.last_error}), so it runs what it had"
            )
        return changes.keys() - kept

    def _move(self, target: Callable[[], Tuning]) -> None:
        fleet, pace, old = self._fleet, self._fleet.pace, self._tuning()
        for _ in range(_MOVE_ATTEMPTS):
            new, revocations = target(), self._reload().revocations
            numbers = fleet.write(_retuned(self._statuses, new), pace.trial)
            self._drop(self._statuses.keys() - numbers.keys())
            moment, running = fleet.now() + pace.lead + RSU_WAIT_S, {}
            why = "an RSU did not take the order"
            if self._rsus <= self._tune(new, moment, pace.trial):
                fleet.try_at(numbers, moment)
                running = fleet.verify(numbers, moment)
                # One that was revoked meanwhile has been given the new keys.
                now = self._reload().revocations
                missing = [
                    n for n in numbers if n not in running or now.get(n) != revocations.get(n)
                ]
                if not missing:
                    break
                why = f"{name_nodes(self.network, missing)} did not come along"
            fleet.sleep(f"All return, as {why}", moment + pace.trial + _RETURN_S)
            self._survey(numbers)
            self._drop(numbers.keys() - self._statuses.keys())
        else:
            raise RadioError(f"{_MOVE_ATTEMPTS} trials failed ({why}), so all is as it was")
        self._forget_revoked()
        left = [n for n, why in fleet.problems.items() if why != NO_DOWNLINK and n not in numbers]
        behind = dict.fromkeys([*left, *numbers], old) | self._rekeying().behind
        self._change_secrets(lambda secrets: secrets.with_rekeying(tuning=new, behind=behind))
        self.has_moved = True  # that was the point of no return
        missed = numbers.keys() - self._keep(running, moment, with_rsus=True)
        # A cable may have put one on the new channel already.
        self._survey(
            [node for node in left if node not in self._statuses and new.epoch == old.epoch]
        )
        for node in fleet.problems.keys() & left:
            fleet.problems[node] += "; it is left behind, and 'ncee push' fetches it"
        if missed:
            fleet.sleep("Waiting for those that missed it", moment + pace.trial + _RETURN_S)
            self._survey(missed)
            self._changed |= missed
            self._fetch(self._behind(missed))
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=0.0))

    def _drop(self, nodes: Collection[int]) -> None:
        """Ask again before a move goes on without nodes that the user expects to come along."""
        for node in nodes:
            self._statuses.pop(node, None)
        self._forget_revoked()
        self._check_any(self._statuses)
        problems, name = self._fleet.problems, self.network.name
        if lost := sorted(problems.keys() & nodes):
            self._confirm([f"Node {name(n)} is left behind too: {problems[n]}." for n in lost])

    def _fetch(self, behind: Mapping[int, Tuning]) -> None:
        for tuning in set(behind.values()):
            self._visit(tuning, [node for node in behind if behind[node] == tuning])

    def _visit(self, old: Tuning, nodes: list[int]) -> None:
        fleet, pace, here = self._fleet, self._fleet.pace, self._tuning()
        leaves = self.network.settings.node.leaves
        before = {node: why for node, why in fleet.problems.items() if node not in nodes}
        relays = {node: status for node, status in self._statuses.items() if node not in leaves}
        relays |= fleet.ask(set(self._deployed) - {*relays, *nodes, *leaves, *before})
        wait_s = fleet.wait_s(*nodes)
        visit_s = wait_s + pace.keeping
        visitors = fleet.write(_retuned(relays, old), visit_s)
        start = fleet.now() + pace.lead + RSU_WAIT_S
        back = start + visit_s
        self._tune(old, start, visit_s, then_s=pace.trial)
        fleet.try_at(visitors, start)
        fleet.problems = before  # a relay that misses the visit has lost nothing
        fleet.sleep("Going back for those left behind", start + _RETURN_S)

        def bring(node: int) -> Steps[int]:
            remote = fleet.node(node)
            status = yield from remote.status(wait_s - _RETURN_S, visit_s)
            wanted = status.description._replace(**here._asdict())
            number = yield from remote.write(wanted, b"", pace.trial, pace.keeping / 2, 0)
            yield from remote.try_at(number, back, pace.keeping / 2)
            return number

        numbers = fleet.run("Fetching", {node: bring(node) for node in nodes}, may_sleep=True)
        fleet.sleep("Returning", back + _RETURN_S)
        self._keep(fleet.verify(numbers, back), back)
        for node in fleet.problems.keys() & nodes:
            fleet.problems[node] += "; it is still left behind, and 'ncee push' tries again"
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=0.0))

    def _keep(
        self, running: Mapping[int, Status], moment: float, *, with_rsus: bool = False
    ) -> list[int]:
        kept = self._fleet.keep(running, moment, with_rsus=with_rsus)
        for node in kept:
            self._statuses[node] = replace(running[node], last_file=running[node].generation + 1)
        self._changed.update(kept)
        self._change_secrets(lambda secrets: secrets.without_behind(*kept))
        return kept

    # secrets.json, which the RSUs follow.

    def _new_keys(self) -> Tuning:
        """Fresh for each attempt, since a node may be stolen with those of a failed one."""
        keys = self._rekeying().keys
        epoch = max(keys, default=0) + 1
        more = keys | {epoch: os.urandom(2 * KEY_BYTES)}
        self._change_secrets(lambda secrets: secrets.with_rekeying(keys=more))
        return self._tuning()._replace(epoch=epoch)

    def _tune(self, tuning: Tuning, moment: float, for_s: float, then_s: float = 0) -> set[str]:
        """Have the RSUs try a tuning. Returns the names of those that confirm."""
        self._rekeying()
        ends = moment + for_s + then_s + _RETURN_S
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=ends))
        trial = TuningTrial(*tuning, moment - self._fleet.now(), for_s)
        confirmed, _ = json.loads(self._fleet.ask_daemon("tune", json.dumps(trial).encode()))
        return set(confirmed)

    def _rekeying(self) -> Rekeying:
        """The record of moves, which is begun here if there has been none."""
        first = Rekeying(1, self._tuning())
        self._change_secrets(lambda s: s if s.rekeying else replace(s, rekeying=first))
        assert self.network.secrets.rekeying
        return self.network.secrets.rekeying

    def _reload(self) -> Secrets:
        self._fleet.network = self.network.with_secrets(lambda secrets: secrets)
        return self.network.secrets

    def _change_secrets(self, change: Callable[[Secrets], Secrets]) -> None:
        if change(self.network.secrets) != self.network.secrets:
            self._fleet.network = self.network.with_secrets(change)


def _fits_as_source(config: NodeConfig) -> bool:
    """If not, a node that runs source files all the same has more heap than a radio."""
    try:
        check_fits(node_image(config), is_bytecode=False)
    except InputError:
        return False
    return True


def _retuned(statuses: Mapping[int, Status], tuning: Tuning) -> dict[int, Change]:
    fields: dict[str, Any] = tuning._asdict()
    return {n: Change(status.description._replace(**fields)) for n, status in statuses.items()}
