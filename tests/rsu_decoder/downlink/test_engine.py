"""The engine and the node's half, over an air that loses, spoils, delays and replays frames."""

import heapq
import random
import sys
from collections import Counter
from dataclasses import replace
from itertools import count, pairwise
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rig import network
from roadside import record

from node_firmware import downlink, wire
from rsu_decoder.downlink.engine import NO_DOWNLINK, STATUS_HEAD, DownlinkEngine, pack_chain
from rsu_decoder.network.network import Flashed
from rsu_decoder.store.commands import Command
from testbed.air import virtual_address

RSUS = {"north": 100, "south": 101}  # and the numbers in their radios' addresses
STATUS = bytes(range(40))


class Air:
    """Nodes that run only their downlink. Each RSU has an engine of its own."""

    def __init__(self, monkeypatch, paths, seed=0, faults=0.0, also=(), old=()):
        nodes = {node for path in paths for node in path[:-1]}
        self.random, self.faults, self.now = random.Random(seed), faults, 0.0
        monkeypatch.setitem(sys.modules, "machine", SimpleNamespace())
        monkeypatch.setitem(sys.modules, "uos", SimpleNamespace(urandom=self.random.randbytes))
        plain = network(max(nodes) + 1, 20, "list", id_bits=8)
        self.network = replace(
            plain,
            secrets=plain.secrets.with_update_secret(b"second"),
            addresses={node: virtual_address(node) for node in nodes},
            flashed={node: Flashed(0, None) for node in nodes if node not in old},
        )
        pairs = [*also, *(pair for path in paths for pair in pairwise(path))]
        self.links = {frozenset(pair) for pair in pairs}
        self.engines = {
            name: DownlinkEngine(self.network, self.random.randbytes, 0) for name in RSUS
        }
        for engine in self.engines.values():
            engine.learn([record(path) for path in paths], [], 0)
        self.nodes, self.ran, self.heard, self.results = {}, [], [], []
        self._flying, self._order = [], count()
        for node in nodes - set(old):
            self.boot(node)

    def boot(self, number):
        node = self.nodes[number] = SimpleNamespace(leaf=False, last_error=b"", timers=[[0]])
        node.every = lambda *_: None
        node.transmit = lambda address, packet: self.transmit(number, address, packet)
        node.handler = lambda data: self.ran.append((number, data))
        node.app_failed = lambda error: None
        clock = SimpleNamespace(ticks_ms=lambda: 0)
        downlink.start(node, self.network.node_config(number), clock, (0, 0, STATUS))

    def transmit(self, sender, address, packet):
        if len(packet) > self.network.settings.radio.frame_bytes:
            raise ValueError("too long")
        receiver, rng = int.from_bytes(address[4:], "big") & 0xFFFF, self.random
        if frozenset(0 if end >= 100 else end for end in (sender, receiver)) not in self.links:
            return
        self.heard.append((sender, receiver, packet))
        if rng.random() < self.faults:
            bit = rng.randrange(8 * len(packet))
            packet = bytearray(packet)
            packet[bit >> 3] ^= 1 << (bit & 7)
        for _ in range((rng.random() >= self.faults) + (rng.random() < self.faults)):
            delay_s = rng.uniform(0, 20) if rng.random() < self.faults / 2 else 0.005
            self.inject(sender, receiver, bytes(packet), delay_s)

    def inject(self, sender, receiver, packet, delay_s=0.0):
        heapq.heappush(
            self._flying, (self.now + delay_s, next(self._order), sender, receiver, packet)
        )

    def submit(self, node, data, kind="message", rsu="north", wait_s=10):
        self.engines[rsu].submit(Command(node, kind, data, wait_s), self.now)

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            for name, engine in self.engines.items():
                for frame in engine.due(self.now):
                    self.transmit(RSUS[name], frame.address, frame.payload)
                self.results += engine.finished
                engine.finished.clear()
            times = [end, *(engine.next_due for engine in self.engines.values())]
            self.now = max(self.now + 1e-4, min(times + [one[0] for one in self._flying[:1]]))
            while self._flying and self._flying[0][0] <= self.now:
                *_, sender, receiver, packet = heapq.heappop(self._flying)
                if receiver in self.nodes:
                    self.nodes[receiver].on_other(packet, virtual_address(sender))
                for name, engine in self.engines.items():
                    if RSUS[name] == receiver:
                        engine.hear(packet, self.now)

    def result(self, *args, **options):
        self.submit(*args, **options)
        self.run(60)
        return self.results.pop()[1]


@pytest.fixture
def air(monkeypatch):
    return lambda *args, **options: Air(monkeypatch, *args, **options)


def test_no_command_runs_twice_or_unsent_and_every_outcome_is_true(air):
    outcomes = Counter()

    @settings(
        max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
    )
    @given(st.integers(0, 2**32), st.sampled_from([0.02, 0.1, 0.3]))
    def check(seed, faults):
        net = air([(3, 2, 1, 0)], seed, faults)
        rng = net.random
        for number in range(25):
            # Both RSUs say "toggle", so that equal messages meet at one state.
            data = rng.choice([b"toggle", b"number %d" % number])
            net.submit(
                rng.randint(1, 3), data, rsu=rng.choice(list(RSUS)), wait_s=rng.uniform(0.1, 4)
            )
            net.run(rng.choice([0, 0.03, 0.07, 0.5]))
            if rng.random() < 0.2:
                net.boot(rng.randint(1, 3))
            for frame in rng.sample(net.heard, min(3, len(net.heard))):
                net.inject(*frame, rng.random())
        net.run(300)
        for frame in net.heard[:]:
            net.inject(*frame, rng.random())
        net.run(30)
        assert len(net.results) == 25
        told = Counter((one.node, one.data, result.outcome) for one, result in net.results)
        ran = Counter(net.ran)
        for key in {*ran, *(key[:2] for key in told)}:
            done = told[(*key, "done")]
            assert done <= ran[key] <= done + told[(*key, "unknown")]
        outcomes.update(result.outcome for _, result in net.results)

    check()
    assert min(outcomes[name] for name in ("done", "not delivered", "unknown")) > 10


def test_a_message_is_unreadable_on_the_air_and_never_looks_the_same(air):
    net = air([(1, 0)])
    assert [net.result(1, b"open the valve").outcome for _ in range(2)] == ["done", "done"]
    bodies = [packet[-14:] for sender, _, packet in net.heard if len(packet) == 6 + 8 + 15]
    assert len({*bodies, b"open the valve"}) == 3


def test_a_message_that_is_held_back_is_cancelled_for_good(air):
    net = air([(1, 0)])
    transmit, held = net.transmit, []

    def hold(sender, address, packet):
        held.append(packet) if len(packet) == 6 + 8 + 1 + 30 else transmit(sender, address, packet)

    net.transmit = hold
    assert net.result(1, bytes(30)).outcome == "not delivered"
    net.inject(100, 1, held[0])
    net.run(1)
    assert not net.ran


def test_a_dead_node_is_not_delivered_and_a_reboot_in_between_is_unknown(air):
    net = air([(2, 1, 0)])
    net.nodes[1].handler = lambda data: (setattr(net.nodes[1], "transmit", max), net.boot(1))
    assert net.result(1, b"reboot").outcome == "unknown"
    del net.nodes[2]
    assert net.result(2, b"hello")[:2] == ("not delivered", "it does not answer")


def test_an_application_that_fails_or_does_not_listen_is_not_done(air):
    net = air([(1, 0)])
    net.nodes[1].handler = lambda data: 1 / 0
    assert net.result(1, b"x")[:2] == ("failed", "its application raised an exception")
    net.nodes[1].handler = None
    assert "on_message" in net.result(1, b"x").detail


def test_the_key_that_an_rsu_holds_changes_nothing(air):
    net = air([(1, 0)])
    secrets, restart = net.network.secrets, bytes([downlink.SCHEDULE, 1, 0, 0, 0, 9])
    for key, due in ((secrets.message_key(1), 0), (secrets.update_key(1), 9)):
        state = net.result(1, b"", "status").data[:8]
        chain = pack_chain([state, downlink.seal(key, b"C" + state, restart)])
        assert (net.result(1, chain, "sealed").outcome == "done") == bool(due)
        assert net.nodes[1].timers == [[due]]


@pytest.mark.parametrize(("hops", "most"), [(1, 80), (4, 68), (8, 52), (18, 12)])
def test_what_fits_at_each_distance(air, hops, most):
    net = air([tuple(range(hops, -1, -1))])
    assert net.result(hops, bytes(most)).outcome == "done"
    assert f"the most is {most} bytes" in net.result(hops, bytes(most + 1)).detail
    assert net.result(hops, b"", "status").data[STATUS_HEAD.size + 7 :] == STATUS


def test_a_node_too_far_away_is_named_so(air):
    assert "up to 18 hops" in air([tuple(range(19, -1, -1))]).result(19, b"").detail


def test_an_old_relay_is_named_and_routed_round_over_a_link_that_no_packet_used(air):
    paths = [(3, 1, 0), (2, 0), (4, 3, 1, 0)]
    assert "no way was found round 1" in air(paths, old=[1]).result(4, b"x").detail
    net = air(paths, old=[1], also=[(2, 3)])
    assert net.result(1, b"x")[:2] == ("not delivered", NO_DOWNLINK)
    assert net.result(4, b"x").outcome == "done"
    net.heard.clear()
    assert net.result(4, b"y").outcome == "done"
    assert [receiver for _, receiver, _ in net.heard] == [2, 3, 4, 3, 2, 100] * 2


def test_a_revoked_relay_gets_no_frame(air):
    net = air([(3, 1, 0), (2, 0)], also=[(2, 3)])
    net.engines["north"].use(replace(net.network, secrets=net.network.secrets.with_revoked(1, 0)))
    assert net.result(3, b"x").outcome == "done"
    assert net.result(1, b"x").detail == "it is revoked"
    assert 1 not in [receiver for _, receiver, _ in net.heard]


@settings(
    max_examples=100, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(st.integers(0, 100), st.integers(0, 100), st.booleans(), st.binary(max_size=89))
def test_no_frame_makes_a_node_or_the_engine_raise(air, at, end, is_answer, rest):
    net = air([(1, 0)])
    net.submit(1, b"", "status")
    net.engines["north"].due(0)
    prefix = wire.escape(net.network.tag, wire.DOWNLINK)
    for head in ((at, end + 128 * is_answer), (end, end)):
        packet = (prefix + bytes(head) + rest).ljust(95 * (at & 1), b"\0")
        net.nodes[1].on_other(packet, virtual_address(100))
        net.engines["north"].hear(packet, 0)
    assert not net.ran
    assert not net.engines["north"].finished
