"""`ncee push` and `ncee rekey`: takes many nodes through a trial together.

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
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.common.words import count
from rsu_decoder.downlink.client import RELAY_WAIT_S, Courier, deliver, usual_wait_s
from rsu_decoder.downlink.engine import NO_DOWNLINK
from rsu_decoder.downlink.generations import (
    NodeError,
    RemoteNode,
    Status,
    Steps,
    check_flash,
    free_flash,
)
from rsu_decoder.downlink.tuner import TuningTrial
from rsu_decoder.firmware_image.compiler import compile_image, require_compiler
from rsu_decoder.firmware_image.heap import check_fits
from rsu_decoder.firmware_image.sources import APP_FILE, node_image
from rsu_decoder.network.description import PERIODS, Description
from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import KEY_BYTES, Rekeying, Secrets, Tuning
from rsu_decoder.store.commands import Command

_T = TypeVar("_T")

_MOVE_ATTEMPTS = 3
_CENSUS_S = 30.0  # by then a daemon that has just started has heard the nodes near and far
_RSU_WAIT_S = 5.0
_RESTART_S = 3.0
_WAKING = ("Asking the nodes", "Writing", "Fetching")  # the stages that find leaves asleep
_MICROPYTHONS = {0: None, 5: (1, 12), 6: (1, 20)}  # by the version of their bytecode


class Pace(NamedTuple):
    """The seconds that each part may take. They grow with the nodes, which take turns."""

    answer: float
    """For a relay to answer."""
    lead: float
    """From the first order to try, to the moment."""
    proof: float
    """From the moment to the first question: a restart, and an application's first readings."""
    trial: float
    keeping: float
    """The end of the trial, which is left for keeping."""

    @classmethod
    def of(cls, nodes: int) -> "Pace":
        turns = 0.5 * nodes
        # A relay that hangs on trial cuts off those behind it for the watchdog's minute.
        return cls(RELAY_WAIT_S + turns, 5 + turns, 15, 120 + 3 * turns, 25 + turns)


@dataclass
class UpdateSummary:
    """What a run has done. Each node that it looked at is in one of the first three."""

    changed: list[int] = field(default_factory=list)
    unchanged: list[int] = field(default_factory=list)
    problems: dict[int, str] = field(default_factory=dict)
    free_flash: dict[int, int] = field(default_factory=dict)
    rsus_behind: list[str] = field(default_factory=list)


class _Change(NamedTuple):
    description: Description
    app: bytes = b""
    """As the node stores it. Empty where it stays."""


def name_nodes(network: Network, nodes: Collection[int]) -> str:
    return ("node " if len(nodes) == 1 else "nodes ") + ", ".join(map(network.name, sorted(nodes)))


class Updater:
    """`confirm` is shown what is about to be done and what may be lost, and raises to refuse."""

    def __init__(
        self,
        network: Network,
        courier: Courier,
        confirm: Callable[[list[str]], None],
        progress: Progress = silent,
    ) -> None:
        network.check_update_secret()
        self.network = network
        self._courier, self._confirm, self._progress = courier, confirm, progress
        self._summary = UpdateSummary()
        self._statuses: dict[int, Status] = {}
        self._pace = Pace.of(network.settings.nodes)
        self._deployed: list[int] = []
        self._spare: list[int] = []
        self._rsus: set[str] = set()  # those that move along

    def push(self, app_of: Callable[[int], bytes | None], only: int | None = None) -> UpdateSummary:
        nodes = self._begin(only)
        apps = {node: app_of(node) for node in nodes}
        self._survey(nodes)
        if only is not None and only not in self._statuses and self.network.is_revoked(only):
            raise InputError(f"node {self.network.name(only)} is revoked; flash a radio for it")
        behind = self._behind(nodes)
        changes = self._plan(apps)
        lines = self._describe(changes) + self._describe_fetch(behind)
        tuning, channel = self._tuning(), self.network.settings.radio.channel
        is_move = tuning.channel != channel and bool(self._statuses or behind)
        if is_move and only is None:
            lines += [f"The network moves from channel {tuning.channel} to {channel}."]
            lines += self._describe_losses(behind)
        if lines:
            self._confirm(lines)
        if behind:
            self._fetch(behind)
            changes = self._plan(apps)
        self._update(changes)
        if is_move and only is None:
            self._move(lambda: self._tuning()._replace(channel=channel))
        elif is_move and only in self._statuses:
            self._summary.problems[only] = "the channel changes for all at once; leave out --node"
        return self._end()

    def rekey(self) -> UpdateSummary:
        settings = self.network.settings
        if not settings.radio.encrypt and settings.seal == "off":
            raise InputError("this network has neither encryption nor seals, so no keys to change")
        nodes = self._begin(None)
        self._survey(nodes)
        behind = self._behind(nodes)
        if not self._statuses and not behind:
            raise RadioError(f"no node answers, so nothing was changed ({self._first_problem()})")
        moving = count(len(self._statuses) + len(behind), "node")
        lines = [f"The RSU and {moving} move to new link and beacon keys."]
        self._confirm(self._describe_fetch(behind) + lines + self._describe_losses(behind))
        self._fetch(behind)
        self._move(self._new_keys)
        return self._end()

    # Finding out.

    def _begin(self, only: int | None) -> list[int]:
        """The nodes that are deployed, as far as the folder or the daemon knows."""
        network, rekeying = self.network, self.network.secrets.rekeying
        if rekeying and rekeying.trial_ends > self._courier.now():
            # That may be a wrong clock's, so wait no longer than any trial lasts.
            longest = 2 * self._pace.trial + self._longest_wait(range(network.settings.nodes))
            end = min(rekeying.trial_ends, self._courier.now() + longest)
            self._sleep("Waiting for an interrupted trial to end", end)
        while True:
            result = deliver(self._courier, Command(0, "nodes", b"", _RSU_WAIT_S, "push"))
            if result.outcome != "done":
                raise RadioError(result.detail)
            census = json.loads(result.data)
            known = {*census["heard"], *network.addresses, *(rekeying.behind if rekeying else ())}
            ids = range(1, network.settings.nodes)
            self._spare = [n for n in ids if n not in known and not network.is_revoked(n)]
            if only in known or not self._spare or census["listened_s"] >= _CENSUS_S:
                break
            self._sleep("Listening for nodes", self._courier.now() + 1)
        self._deployed = [node for node in ids if node in known]
        nodes = self._deployed if only is None else [only]
        if not nodes:
            raise RadioError("the daemon has heard no node, and none was flashed from this folder")
        self._pace = Pace.of(len(self._deployed if rekeying and rekeying.behind else nodes))
        return nodes

    def _survey(self, nodes: Collection[int]) -> None:
        steps = {n: self._node(n).status(self._wait_s(n), self._pace.answer) for n in nodes}
        for node in nodes:
            self._statuses.pop(node, None)
            self._summary.problems.pop(node, None)
        self._statuses |= self._run("Asking the nodes", steps)
        # An interrupted run may have left a trial, or the order for one. Its result is not known.
        if unsettled := [n for n in nodes if n in self._statuses and self._statuses[n].order]:
            self._put_back(unsettled)
            self._sleep("Putting back what they had", self._courier.now() + _RESTART_S)
            for node in unsettled:
                del self._statuses[node]
            steps = {n: self._node(n).status(self._wait_s(n)) for n in unsettled}
            self._statuses |= self._run("Asking the nodes", steps)
        for node in filter(self.network.is_revoked, nodes):  # and no new radio has answered for it
            self._summary.problems.pop(node, None)
        here = self._tuning()
        found = [
            node for node, status in self._statuses.items() if status.description.tuning == here
        ]
        self._change_secrets(lambda secrets: secrets.without_behind(*found))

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
        return Counter(s.description.tuning for s in self._statuses.values()).most_common(1)[0][0]

    def _plan(self, apps: Mapping[int, bytes | None]) -> dict[int, _Change]:
        changes = {}
        for node, app in apps.items():
            if status := self._statuses.get(node):
                try:
                    change = self._wanted(node, app, status)
                    if change.description != status.description:
                        check_flash(self.network, node, status, change.app)
                        changes[node] = change
                except NodeError as error:
                    self._summary.problems[node] = str(error)
        return changes

    def _wanted(self, node: int, app: bytes | None, status: Status) -> _Change:
        config, has = self.network.node_config(node).with_app(app), status.description
        folder = Description.unpack(config.description)
        if folder.cable_digest != has.cable_digest or (folder.report_ms and not has.can_report):
            self._summary.problems[node] = (
                "the folder's size, routes, leaves or reports have changed since it was flashed, "
                "and that needs a cable"
            )
        periods: dict[str, Any] = {name: getattr(folder, name) for name in PERIODS}
        wanted = has._replace(**periods, **self._tuning()._asdict())._replace(
            report_ms=folder.report_ms * has.can_report,
            app_mark=folder.app_mark,
            app_digest=folder.app_digest,
        )
        if wanted.app_digest == has.app_digest:
            return _Change(wanted)
        if status.bytecode not in _MICROPYTHONS:
            raise NodeError(f"it runs bytecode of version {status.bytecode}; upgrade ncee")
        version, image = _MICROPYTHONS[status.bytecode], node_image(config, app)
        try:
            require_compiler(version)
            (file,) = compile_image({APP_FILE: image[APP_FILE]}, version).values()
            check_fits(image, is_bytecode=version is not None)
        except InputError as error:
            raise InputError(f"node {self.network.name(node)}: {error}") from None
        return _Change(wanted, file)

    # Telling the user.

    def _first_problem(self) -> str:
        problems = (
            f"{name_nodes(self.network, [n])}: {why}" for n, why in self._summary.problems.items()
        )
        return next(problems, "all are revoked")

    def _describe(self, changes: Mapping[int, _Change]) -> list[str]:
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
        """All that a move would leave behind."""
        lines = [
            f"Node {self.network.name(node)} is left behind, and delivers nothing until "
            + ("it is flashed" if why == NO_DOWNLINK else "'ncee push' fetches it")
            + f": {why}."
            for node, why in sorted(self._summary.problems.items())
            if node not in self._statuses and node not in fetched
        ]
        ids = range(1, self.network.settings.nodes)
        if revoked := [n for n in ids if self.network.is_revoked(n) and n not in self._statuses]:
            lines.append(f"Revoked, and so shut out: {name_nodes(self.network, revoked)}.")
        if self._spare:
            spare = name_nodes(self.network, self._spare)
            lines.append(f"Taken to be spare, as never flashed or heard: {spare}.")
        confirmed, silent_ones = self._order_rsus(b"")
        others = len(self.network.rsu_addresses) - len(confirmed) - len(silent_ones)
        self._summary.rsus_behind = silent_ones + ["another in radios.json"] * others
        self._rsus = set(confirmed)
        if not confirmed:
            raise RadioError("no RSU takes the order; see the log of each daemon")
        return lines + [
            f"An RSU cannot be reached from here ({name}). It hears nothing until it has this "
            "folder's secrets.json."
            for name in self._summary.rsus_behind
        ]

    def _end(self) -> UpdateSummary:
        summary = self._summary
        summary.changed = sorted(set(summary.changed) - summary.problems.keys())
        summary.unchanged = sorted(
            self._statuses.keys() - summary.problems.keys() - {*summary.changed}
        )
        summary.free_flash = {n: free_flash(self.network, n, s) for n, s in self._statuses.items()}
        return summary

    # Changing.

    def _update(self, changes: Mapping[int, _Change]) -> None:
        numbers = self._write(changes, self._pace.trial)
        moment = self._courier.now() + self._pace.lead
        self._try(numbers, moment)
        running = self._verify(numbers, moment)
        broken = [n for n, status in running.items() if status.last_error and changes[n].app]
        self._keep({n: numbers[n] for n in running if n not in broken}, running)
        self._put_back(broken)
        for node in broken:
            self._summary.problems[node] = (
                f"its application failed on trial ({running[node].last_error}), "
                "so it returns to what it had"
            )

    def _put_back(self, nodes: Collection[int]) -> None:
        """End a trial early. All restart together, since one may relay for another."""
        if nodes:
            moment = self._courier.now() + self._pace.lead
            steps = {node: self._node(node).restart(moment, self._pace.lead) for node in nodes}
            self._run("Putting back what they had", steps)
            self._sleep("Putting back what they had", moment)

    def _move(self, target: Callable[[], Tuning]) -> None:
        summary, old = self._summary, self._tuning()
        for _ in range(_MOVE_ATTEMPTS):
            new = target()
            numbers = self._write(self._retuned(self._statuses, new), self._pace.trial)
            if lost := self._statuses.keys() - numbers.keys():
                self._drop(lost)
            moment = self._courier.now() + self._pace.lead + _RSU_WAIT_S
            running = {}
            if self._rsus <= self._tune(new, moment, self._pace.trial):
                self._try(numbers, moment)
                running = self._verify(numbers, moment)
            if numbers and running.keys() == numbers.keys():
                break
            why = self._first_problem() if running else "nothing answered"
            self._sleep(f"Returning to try again ({why})", moment + self._pace.trial + 5)
            self._survey(list(numbers))
            if lost := numbers.keys() - self._statuses.keys():
                self._drop(lost)
        else:
            raise RadioError(f"three trials failed ({why}), so the network is as it was")
        # The point of no return. The keeping is sealed already, and is posted at once.
        left = [n for n, why in summary.problems.items() if why != NO_DOWNLINK]
        behind = dict.fromkeys([*left, *numbers], old) | self._stored().behind
        self._change_secrets(lambda s: s.with_rekeying(tuning=new, behind=behind))
        self._keep(numbers, running, alongside=Command(0, "tune", b"", self._pace.keeping, "push"))
        for node in behind.keys() & self._stored().behind.keys() - numbers.keys():
            if node in summary.problems:
                summary.problems[node] += "; it is left behind, and 'ncee push' fetches it"
        if missed := numbers.keys() & self._stored().behind.keys():
            self._sleep("Waiting for those that missed it", moment + self._pace.trial + 5)
            self._survey(missed)
            self._fetch(self._behind(missed))
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=0.0))

    def _drop(self, nodes: Collection[int]) -> None:
        """Ask again before a move goes on without nodes that the user expects to come along."""
        for node in nodes:
            self._statuses.pop(node, None)
        if not self._statuses:
            raise RadioError(f"no node can move, so nothing was changed ({self._first_problem()})")
        self._confirm(
            [
                f"Node {self.network.name(n)} is left behind too: {self._summary.problems[n]}."
                for n in nodes
            ]
        )

    def _fetch(self, behind: Mapping[int, Tuning]) -> None:
        for tuning in set(behind.values()):
            self._visit(tuning, [node for node in behind if behind[node] == tuning])

    def _visit(self, old: Tuning, nodes: list[int]) -> None:
        pace, here, summary = self._pace, self._tuning(), self._summary
        leaves = self.network.settings.node.leaves
        before = {node: why for node, why in summary.problems.items() if node not in nodes}
        relays = {node: status for node, status in self._statuses.items() if node not in leaves}
        if unknown := set(self._deployed) - {*relays, *nodes, *leaves, *before}:
            steps = {node: self._node(node).status(pace.answer) for node in unknown}
            relays |= self._run("Asking the relays", steps)
        wait_s = self._longest_wait(nodes)
        visit_s = wait_s + pace.keeping
        visitors = self._write(self._retuned(relays, old), visit_s)
        start = self._courier.now() + pace.lead + _RSU_WAIT_S
        self._tune(old, start, visit_s, then_s=pace.trial)
        self._try(visitors, start)
        self._sleep("Going back for those left behind", start + 3)
        back = start + visit_s

        def move(node: int) -> Steps[int]:
            remote = self._node(node)
            status = yield from remote.status(wait_s, visit_s)
            wanted = status.description._replace(**here._asdict())
            number = yield from remote.write(wanted, b"", pace.trial, pace.keeping / 2, 0)
            yield from remote.try_at(number, back, pace.keeping / 2)
            return number

        summary.problems = before  # a relay that missed the visit has lost nothing
        numbers = self._run("Fetching", {node: move(node) for node in nodes})
        self._sleep("Returning", back)
        self._keep(numbers, self._verify(numbers, back))
        for node in summary.problems.keys() & nodes:
            summary.problems[node] += "; it is still left behind, and 'ncee push' tries again"
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=0.0))

    @staticmethod
    def _retuned(statuses: Mapping[int, Status], tuning: Tuning) -> dict[int, _Change]:
        return {
            node: _Change(status.description._replace(**tuning._asdict()))
            for node, status in statuses.items()
        }

    def _new_keys(self) -> Tuning:
        """Fresh for each attempt, since a node may be stolen with those of a failed one."""
        keys = self._stored().keys
        epoch = max(keys, default=0) + 1
        more = keys | {epoch: os.urandom(2 * KEY_BYTES)}
        self._change_secrets(lambda secrets: secrets.with_rekeying(keys=more))
        return self._tuning()._replace(epoch=epoch)

    # The steps of a trial.

    def _write(self, changes: Mapping[int, _Change], trial_s: float) -> dict[int, int]:
        # A leaf stays awake from here to the moment, so that it can be told when that is.
        awake_s = self._longest_wait(changes) + 2 * self._pace.answer
        steps = {
            node: self._node(node).write(*change, trial_s, self._wait_s(node), awake_s)
            for node, change in changes.items()
        }
        return self._run("Writing", steps)

    def _try(self, numbers: Mapping[int, int], moment: float) -> None:
        """No failure counts yet, since it may be only the answer that was lost."""
        wait_s = (moment - self._courier.now()) / 2
        steps = {node: self._node(node).try_at(numbers[node], moment, wait_s) for node in numbers}
        before = dict(self._summary.problems)
        self._run("Ordering the trial", steps)
        self._summary.problems = before

    def _verify(self, numbers: Mapping[int, int], moment: float) -> dict[int, Status]:
        if not numbers:
            return {}
        self._sleep("On trial", moment + self._pace.proof)
        wait_s = moment + self._pace.trial - self._pace.keeping - self._courier.now()
        steps = {node: self._node(node).on_trial(numbers[node], wait_s) for node in numbers}
        return self._run("Checking", steps)

    def _keep(
        self,
        numbers: Mapping[int, int],
        running: Mapping[int, Status],
        alongside: Command | None = None,
    ) -> None:
        steps = {
            node: self._node(node).keep(numbers[node], running[node], self._pace.keeping)
            for node in numbers.keys() & running.keys()
        }
        kept = self._run("Keeping", steps, alongside)
        for node in kept:
            self._statuses[node] = replace(running[node], last_file=numbers[node] + 1, order=0)
        self._summary.changed += kept
        self._change_secrets(lambda secrets: secrets.without_behind(*kept))

    def _tune(self, tuning: Tuning, moment: float, for_s: float, then_s: float = 0) -> set[str]:
        """Have the RSUs try a tuning. Returns the names of those that confirm."""
        self._stored()
        ends = moment + for_s + then_s
        self._change_secrets(lambda secrets: secrets.with_rekeying(trial_ends=ends))
        trial = TuningTrial(*tuning, moment - self._courier.now(), for_s)
        return set(self._order_rsus(json.dumps(trial).encode())[0])

    def _order_rsus(self, data: bytes) -> tuple[list[str], list[str]]:
        """Each order also gives them the folder's keys. Returns who confirms, and who does not."""
        result = deliver(self._courier, Command(0, "tune", data, _RSU_WAIT_S, "push"))
        if result.outcome != "done":
            raise RadioError(result.detail)
        confirmed, silent_ones = json.loads(result.data)
        return confirmed, silent_ones

    # Machinery.

    def _node(self, node: int) -> RemoteNode:
        return RemoteNode(self.network, node, self._courier.now)

    def _wait_s(self, node: int) -> float:
        return max(usual_wait_s(self.network, node), self._pace.answer)

    def _longest_wait(self, nodes: Collection[int]) -> float:
        return max(map(self._wait_s, nodes), default=0)

    def _stored(self) -> Rekeying:
        """The record of moves, which is begun here if there has been none."""
        first = Rekeying(1, self._tuning())
        self._change_secrets(lambda s: s if s.rekeying else replace(s, rekeying=first))
        assert self.network.secrets.rekeying
        return self.network.secrets.rekeying

    def _change_secrets(self, change: Callable[[Secrets], Secrets]) -> None:
        if change(self.network.secrets) != self.network.secrets:
            self.network = self.network.with_secrets(change)

    def _sleep(self, stage: str, until: float) -> None:
        start = self._courier.now()
        while (now := self._courier.now()) < until:
            self._progress(stage, int(now - start), int(until - start))
            self._courier.collect()

    def _run(
        self, stage: str, steps: Mapping[int, Steps[_T]], alongside: Command | None = None
    ) -> dict[int, _T]:
        """Take each node through its steps, side by side. Those that fail become problems."""
        done: dict[int, _T] = {}
        waiting: dict[int, int] = {}
        results: dict[int, Any] = dict.fromkeys(steps)
        leaves = set(self.network.settings.node.leaves)
        if alongside:
            self._courier.post([alongside])
        while results or waiting:
            commands = {}
            for node, result in results.items():
                try:
                    commands[node] = steps[node].send(result)
                except StopIteration as end:
                    done[node] = end.value
                except NodeError as error:
                    self._summary.problems[node] = str(error)
            waiting |= zip(self._courier.post(commands.values()), commands, strict=True)
            is_asleep = waiting and leaves.issuperset(waiting.values()) and stage in _WAKING
            now = f"{stage}: waiting for leaves to wake" if is_asleep else stage
            self._progress(now, len(steps) - len(waiting), len(steps))
            arrived = self._courier.collect() if waiting else {}
            results = {waiting.pop(id_): one for id_, one in arrived.items() if id_ in waiting}
        return done
