"""Takes many nodes through each step of a trial, side by side.

A node that fails a step drops out, with the reason in `problems`, and the others go on.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeVar

from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress
from rsu_decoder.downlink.client import RELAY_WAIT_S, Courier, deliver, usual_wait_s
from rsu_decoder.downlink.generations import NodeError, RemoteNode, Status, Steps
from rsu_decoder.network.description import Description
from rsu_decoder.network.network import Network
from rsu_decoder.store.commands import Command, Kind

_T = TypeVar("_T")

RSU_WAIT_S = 5.0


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


class Change(NamedTuple):
    description: Description
    app: bytes = b""
    """As the node stores it. Empty where it stays."""


class Fleet:
    """The steps take and return nodes with the numbers of their new generations."""

    def __init__(self, network: Network, courier: Courier, progress: Progress) -> None:
        self.network = network
        self.now = courier.now
        self.pace = Pace.of(network.settings.nodes)
        self.problems: dict[int, str] = {}
        self._courier, self._progress = courier, progress

    def node(self, node: int) -> RemoteNode:
        return RemoteNode(self.network, node, self.now)

    def wait_s(self, *nodes: int) -> float:
        """For the slowest of them to answer, which is a leaf if there is one."""
        return max([self.pace.answer, *(usual_wait_s(self.network, node) for node in nodes)])

    def ask_daemon(self, kind: Kind, data: bytes = b"") -> bytes:
        receipt = deliver(self._courier, Command(0, kind, data, RSU_WAIT_S, "push"))
        if receipt.outcome != "done":
            raise RadioError(receipt.detail)
        return receipt.data

    def ask(self, nodes: Collection[int]) -> dict[int, Status]:
        steps = {n: self.node(n).status(self.wait_s(n), self.pace.answer) for n in nodes}
        return self.run("Asking the nodes", steps, may_sleep=True)

    def write(self, changes: Mapping[int, Change], trial_s: float) -> dict[int, int]:
        # A leaf stays awake from here to the moment, so that it can be told when that is.
        awake_s = self.wait_s(*changes) + 2 * self.pace.answer
        steps = {
            node: self.node(node).write(*change, trial_s, self.wait_s(node), awake_s)
            for node, change in changes.items()
        }
        asleep_at = self.now() + awake_s
        numbers = self.run("Writing", steps, may_sleep=True)
        if self.now() + self.pace.answer > asleep_at:  # long files to many nodes
            leaves = numbers.keys() & self.network.settings.node.leaves
            wakes = {leaf: self.node(leaf).status(self.wait_s(leaf), awake_s) for leaf in leaves}
            for leaf in leaves - self.run("Waking", wakes, may_sleep=True).keys():
                del numbers[leaf]
        return numbers

    def try_at(self, numbers: Mapping[int, int], moment: float) -> None:
        """No failure counts yet, since it may be only the answer that was lost."""
        wait_s = (moment - self.now()) / 2
        steps = {node: self.node(node).try_at(numbers[node], moment, wait_s) for node in numbers}
        before = dict(self.problems)
        self.run("Ordering the trial", steps)
        self.problems = before

    def verify(self, numbers: Mapping[int, int], moment: float) -> dict[int, Status]:
        """Those that run their new generations."""
        if not numbers:
            return {}
        self.sleep("On trial", moment + self.pace.proof)
        wait_s = moment + self.pace.trial - self.pace.keeping - self.now()
        steps = {node: self.node(node).on_trial(numbers[node], wait_s) for node in numbers}
        return self.run("Checking", steps)

    def keep(self, running: Mapping[int, Status], moment: float, *, with_rsus: bool) -> list[int]:
        """The first commands are sealed already. Once posted, they need no more of this process."""
        wait_s = moment + self.pace.trial - self.now()
        if with_rsus:
            self._courier.post([Command(0, "tune", b"", wait_s, "push")])
        steps = {node: self.node(node).keep(status, wait_s) for node, status in running.items()}
        return list(self.run("Keeping", steps))

    def put_back(self, nodes: Collection[int]) -> None:
        """End a trial early. All restart together, since one may relay for another."""
        if nodes:
            moment, stage = self.now() + self.pace.lead, "Putting back what they had"
            self.run(stage, {n: self.node(n).restart(moment, self.pace.lead) for n in nodes})
            self.sleep(stage, moment + 3)

    def sleep(self, stage: str, until: float) -> None:
        start = self.now()
        while (now := self.now()) < until:
            self._progress(stage, int(now - start), int(until - start))
            self._courier.collect()

    def run(
        self, stage: str, steps: Mapping[int, Steps[_T]], *, may_sleep: bool = False
    ) -> dict[int, _T]:
        """What each node's steps return. `may_sleep` is for a stage that finds leaves asleep."""
        done: dict[int, _T] = {}
        waiting: dict[int, int] = {}
        receipts: dict[int, Any] = dict.fromkeys(steps)
        sleepers = set(self.network.settings.node.leaves if may_sleep else ())
        title = stage
        while receipts or waiting:
            commands = {}
            for node, receipt in receipts.items():
                try:
                    commands[node] = steps[node].send(receipt)
                except StopIteration as end:
                    done[node] = end.value
                except NodeError as error:
                    self.problems[node] = str(error)
            waiting |= zip(self._courier.post(commands.values()), commands, strict=True)
            if waiting and sleepers.issuperset(waiting.values()):
                title = f"{stage}: waiting for leaves to wake"
            self._progress(title, len(steps) - len(waiting), len(steps))
            arrived = self._courier.collect() if waiting else {}
            receipts = {waiting.pop(id_): one for id_, one in arrived.items() if id_ in waiting}
        return done
