import random
import re
from collections import Counter
from dataclasses import replace
from hashlib import sha256
from itertools import pairwise
from math import exp, log
from pathlib import Path

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from rig import Rig, network, travel

from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.packet import PacketFormat
from rsu_decoder.schemes import chain
from rsu_decoder.schemes.chain import hash_budget

NET = network(20, 8, "chain")
PAGE = (Path(__file__).parents[3] / "docs/wire-format.md").read_text("utf-8")
paths = st.lists(st.integers(1, 19), min_size=1, max_size=7, unique=True).map(lambda p: (*p, 0))
payloads = st.binary(max_size=30)


def signed(key, receiver, packet):
    """One hop as the wire format's page gives it, with no code of ours."""
    hops = packet[9] + 1
    padded = packet[:9] + bytes([hops]) + packet[10:] + bytes(4 if hops == 1 else 1)
    secret = sha256(b"chain" + key).digest()[:16]
    return padded[:-4] + sha256(secret + bytes([receiver]) + padded).digest()[:4]


def unsigned(net, source, payload=b"hi", seq=1):
    prefix = PacketFormat(net.shared_config).prefix
    return prefix + bytes([source]) + seq.to_bytes(5, "big") + b"\0" + payload


def signed_along(net, edges, packet):
    """Unlike `travel`, it can sign edges that form no path, as a forger with keys would."""
    for sender, receiver in edges:
        packet = signed(net.context.keys[sender], receiver, packet)
    return packet


def is_accepted(packet):
    record = PacketDecoder(NET).decode(packet)
    assert record is None or (record.seal == "ok") == (record.path is not None)
    return record is not None and record.seal != "bad"


def test_the_pages_vectors_are_right():
    rows = re.findall(r"^\| (\d+) → (\d+) \| `([\da-f ]+)` \|$", PAGE, re.MULTILINE)
    packet = bytes.fromhex("30abcd03000000000100") + b"21C"
    for sender, receiver, expected in rows:
        packet = signed(bytes([int(sender)]) * 16, int(receiver), packet)
        assert packet == bytes.fromhex(expected)
    assert len(rows) == 3


@given(paths, payloads)
def test_the_firmware_sends_what_the_page_describes(path, payload):
    packet = travel(NET, path, payload)
    start = packet[:9] + b"\0" + payload
    assert packet == signed_along(NET, pairwise(path), start)
    assert len(packet) == 10 + len(payload) + len(path) - 1 + 3


@pytest.mark.parametrize(("nodes", "hops"), [(2, 1), (255, 8), (255, 31)])
def test_unseen_routes_are_proved_and_then_cost_a_hash_a_hop(nodes, hops):
    net = network(nodes, hops, "chain")
    find, parse = net.path_finder(), PacketFormat(net.shared_config).parse
    path = (*random.Random(1).sample(range(1, nodes), hops), 0)
    first, second = (
        parse(signed_along(net, pairwise(path), unsigned(net, path[0], seq=seq))) for seq in (1, 2)
    )
    assert find.needs_search(first) == (hops > 1)
    assert find(first).path == path
    before = find.hashes
    assert (find(second).path, find.hashes - before) == (path, hops)
    assert not find.needs_search(second)


def test_a_loop_is_recovered_proved_and_named():
    path = (4, 2, 3, 2, 0)
    record = PacketDecoder(NET).decode(signed_along(NET, pairwise(path), unsigned(NET, 4)))
    assert (record.path, record.seal, record.detail) == (path, "ok", "routing loop: 2 → 3 → 2")


@given(paths, payloads, st.data())
def test_a_flipped_cut_or_stretched_packet_is_never_ok(path, payload, data):
    packet = signed_along(NET, pairwise(path), unsigned(NET, path[0], payload))
    at, bit = data.draw(st.integers(0, len(packet) - 1)), data.draw(st.integers(0, 7))
    assert is_accepted(packet)
    assert not is_accepted(packet[:at] + bytes([packet[at] ^ 1 << bit]) + packet[at + 1 :])
    for change in (-1, 0, 1):
        recounted = packet[:9] + bytes([packet[9] + change]) + packet[10:]
        assert not is_accepted(recounted[:at] + recounted[at + 1 :])
        assert not is_accepted(recounted[:at] + bytes([bit]) + recounted[at:])
        assert not is_accepted(recounted[:at])


@given(paths, paths, st.integers(1, 10))
def test_a_spliced_field_is_never_ok(one, other, at):
    packets = [
        signed_along(NET, pairwise((one[0], *path[1:])), unsigned(NET, one[0]))
        for path in (one, other)
    ]
    spliced = packets[0][:-at] + packets[1][-at:]
    assume(spliced not in packets)
    assert not is_accepted(spliced)


@given(paths, st.data())
def test_a_skipped_added_or_reordered_hop_is_never_ok(path, data):
    """Even by someone with every key: each hop names its receiver."""
    edges, start = list(pairwise(path)), unsigned(NET, path[0])
    at = data.draw(st.integers(0, len(edges) - 1))
    added = data.draw(st.tuples(st.integers(1, 19), st.integers(0, 19)))
    shuffled = data.draw(st.permutations(edges))
    for forged in (edges[:at] + edges[at + 1 :], [*edges[:at], added, *edges[at:]], shuffled):
        assert forged == edges or not is_accepted(signed_along(NET, forged, start))


def test_garbage_teaches_nothing_and_leaves_known_routes_quick():
    net, rng = network(100, 6, "chain"), random.Random(0)
    find, parse = net.path_finder(), PacketFormat(net.shared_config).parse
    packet = signed_along(net, pairwise((9, 50, 70, 3, 0)), unsigned(net, 9))
    find(parse(packet))
    for _ in range(200):
        garbage = parse(packet[:-6] + rng.randbytes(6))
        assert find.needs_search(garbage)
        assert find(garbage).status == "inconsistent"
    before = find.hashes
    assert (find(parse(packet)).path, find.hashes - before) == ((9, 50, 70, 3, 0), 4)


@pytest.mark.parametrize("nodes", [3, 15, 100, 255])
@pytest.mark.parametrize("hops", [1, 2, 4, 8, 16, 31])
def test_an_honest_search_passes_the_budget_under_once_in_two_to_the_40(nodes, hops):
    """Chernoff's bound on the senders visited: the true ones, and the wrong branches off each."""

    def log_chance(rate):
        branch, whole = exp(rate), rate
        for _ in range(hops - 1):
            siblings = (nodes - 2) * log(1 + (branch - 1) / 256)
            branch, whole = exp(min(50, rate + siblings)), whole + rate + siblings
        return whole - rate * hash_budget(nodes, hops) / nodes

    assert min(log_chance(0.8**step) for step in range(40)) < -40 * log(2)


def test_real_hints_leave_about_one_wrong_walk_for_each_relay_and_cost_the_most():
    """Each such walk is one more try at the tag, which gives the odds in the threat model."""
    net, rng = network(255, 4, "chain"), random.Random(0)
    find, parse = net.path_finder(), PacketFormat(net.shared_config).parse

    def walks(sender, packet, hints):
        if not hints:
            return 1
        tries = ((r, signed(net.context.keys[sender], r, packet)) for r in range(1, 255))
        return sum(walks(r, p, hints[1:]) for r, p in tries if r != sender and p[-4] == hints[0])

    wrong, hashes = 0, Counter()
    for seq in range(40):
        path = (*rng.sample(range(1, 255), 4), 0)
        start = unsigned(net, path[0], seq=seq)
        real = signed_along(net, pairwise(path), start)
        wrong += walks(path[0], start, real[-7:-4]) - 1
        for name, kept in (("tag", real[:-4]), ("field", real[:-7])):
            before = find.hashes
            assert find(parse(kept + rng.randbytes(len(real) - len(kept)))).path is None
            hashes[name] += find.hashes - before
    assert 2 < wrong / 40 < 4
    assert hashes["tag"] > 1.5 * hashes["field"]


def test_the_budget_ends_a_search(monkeypatch):
    monkeypatch.setattr(chain, "hash_budget", lambda nodes, hops: 10)
    record = PacketDecoder(NET).decode(travel(NET, (1, 19, 18, 17, 0)))
    assert (record.status, record.path, record.fresh) == ("undecided", None, False)


def test_a_revoked_key_spoils_what_it_sends_and_relays():
    revoked = replace(NET, secrets=replace(NET.secrets, revocations={3: 1}))
    seals = [
        PacketDecoder(revoked).decode(travel(NET, p)).seal for p in [(3, 0), (5, 3, 0), (5, 0)]
    ]
    assert seals == ["bad", "bad", "ok"]


def test_an_old_radio_sends_through_a_newcomer_and_refuses_an_untagged_beacon():
    grown = replace(NET, settings=replace(NET.settings, nodes=40))
    old, newcomer = Rig(NET, 5), Rig(grown, 39)
    newcomer.hear(RootBeacons(grown).next(1000), broadcast=True)
    newcomer.node.send(b"first")
    newcomer.wait(3000)
    old.hear(newcomer.beacons[-1][:11] + bytes(4), 39, broadcast=True)
    assert old.parent is None
    old.hear(newcomer.beacons[-1], 39, broadcast=True)
    assert old.parent == 39
