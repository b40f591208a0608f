from dataclasses import replace
from itertools import permutations

import pytest
from codebooks import paths_by_sum
from hypothesis import given
from hypothesis import strategies as st
from rig import Rig, network, travel

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.schemes import SCHEMES
from testbed.air import virtual_address

schemes, seals = st.sampled_from(list(SCHEMES)), st.sampled_from(wire.SEALS)
paths = st.lists(st.integers(1, 8), min_size=1, max_size=5, unique=True).map(lambda p: (*p, 0))


@given(schemes, seals, paths, st.binary(max_size=40))
def test_any_path_round_trips_through_firmware_and_decoder(scheme, seal, path, payload):
    net = network(scheme=scheme, seal=seal, bloom=(160, 5))
    record = PacketDecoder(net).decode(travel(net, path, payload))
    assert (record.status, record.path, record.payload) == ("unique", path, payload)
    assert (record.source, record.hops, record.fresh) == (path[0], len(path) - 1, True)
    assert record.seal == (None if net.settings.seal == "off" else "ok")


@given(schemes, seals, st.integers(0, 9), st.integers(0, 6), st.binary(max_size=90))
def test_any_bytes_give_a_record_or_a_count(scheme, seal, source, hops, rest):
    net = network(scheme=scheme, seal=seal)
    decoder = PacketDecoder(net)
    prefix = Rig(net, 1).node.relay.prefix
    record = decoder.decode(prefix + bytes([source]) + rest[:5] + bytes([hops]) + rest[5:])
    assert (record is not None) + decoder.skipped.total() == 1
    assert record is None or net.settings.seal == "off" or record.seal == "bad"


@pytest.mark.parametrize("symbols", [10, 14, 15])
@pytest.mark.parametrize("scheme", list(SCHEMES))
def test_with_a_path_seal_no_bit_can_be_flipped_unseen(scheme, symbols):
    net = network(scheme=scheme, seal="path", symbols=symbols, bloom=(45, 3))
    packet, decoder = travel(net, (4, 7, 2, 0)), PacketDecoder(net)
    for bit in range(8 * len(packet)):
        forged = bytearray(packet)
        forged[bit // 8] ^= 1 << bit % 8
        record = decoder.decode(bytes(forged))
        assert record is None or record.seal == "bad", bit
    assert decoder.decode(packet).fresh  # forgeries have not used its id up


def test_a_source_seal_covers_the_payload_and_not_the_field():
    net = network()
    one, other = travel(net, (4, 7, 2, 0), b"pay"), travel(net, (4, 5, 2, 0), b"pay")
    assert PacketDecoder(net).decode(one.replace(b"pay", b"bay")).seal == "bad"
    size = net.shared_config.field_bytes(3)
    reframed = PacketDecoder(net).decode(one[:-size] + other[-size:])
    assert (reframed.seal, reframed.path) == ("ok", (4, 5, 2, 0))


def test_the_path_seal_chooses_among_ambiguous_paths():
    sealed, plain = network(symbols=5, seal="path"), network(symbols=5)
    twins = next(p for p in paths_by_sum(sealed.codebook, 1, 3).values() if len(p) > 1)
    for path in twins:
        assert PacketDecoder(plain).decode(travel(plain, path)).candidates == tuple(sorted(twins))
        record = PacketDecoder(sealed).decode(travel(sealed, path))
        assert (record.status, record.path, record.seal) == ("matched", path, "ok")


@given(paths)
def test_a_greedy_miss_is_not_called_a_bad_seal(path):
    net = network(symbols=12, seal="path")
    record = PacketDecoder(net, "omp").decode(travel(net, path))
    assert (record.seal, record.path) == ("ok", path)


def test_one_packet_by_two_paths_gives_a_duplicate_and_later_a_replay():
    net = network()
    decoder = PacketDecoder(net)
    copies = [(4, 7, 0), (4, 5, 0), (4, 7, 0)]
    records = [
        decoder.decode(travel(net, path), time=time)
        for path, time in zip(copies, (100, 129, 131), strict=True)
    ]
    assert [(r.path, r.seal, r.duplicate, r.fresh) for r in records] == [
        (copies[0], "ok", False, True),
        (copies[1], "ok", True, False),
        (copies[2], "replay", True, False),
    ]


@pytest.mark.parametrize(("seal", "relayed"), [("source", "ok"), ("path", "bad")])
def test_a_revoked_key_is_refused_and_its_successor_works(seal, relayed):
    old = network(seal=seal)
    new = replace(old, secrets=replace(old.secrets, revocations={3: 1}))
    verdicts = [
        PacketDecoder(new).decode(travel(flashed, path)).seal
        for flashed, path in [(old, (3, 0)), (old, (5, 3, 0)), (old, (5, 0)), (new, (3, 0))]
    ]
    assert verdicts == ["bad", relayed, "ok", "ok"]


def test_a_beacon_tells_which_radio_is_the_last_relay():
    net = network()
    decoder, rig = PacketDecoder(net), Rig(net, 2)
    rig.wait(1)
    assert decoder.decode(rig.beacons[0], virtual_address(2)) is None
    assert decoder.decode(travel(net, (4, 2, 0)), virtual_address(2)).last_relay == 2
    moved = decoder.decode(travel(net, (5, 3, 0)), virtual_address(2))
    assert (moved.status, moved.path) == ("inconsistent", None)
    assert moved.detail == "fits 5 → 3 → RSU, but it was heard from the radio of node 2"


@given(schemes, seals, paths, st.integers(1, 8), st.sampled_from(["exact", "pl-omp"]))
def test_a_path_that_the_last_relay_contradicts_is_never_sure(scheme, seal, path, heard, algorithm):
    net = network(scheme=scheme, seal=seal, bloom=(160, 5))
    net = replace(net, addresses={heard: virtual_address(heard)})
    decoder = PacketDecoder(net, algorithm if net.codebook else "exact")
    record = decoder.decode(travel(net, path), virtual_address(heard))
    assert record.seal != "bad"
    if heard == path[-2]:
        assert record.detail is None
    elif net.settings.seal == "path":
        assert (record.status, record.path) == ("matched", path)
        assert f"radio of node {heard}" in record.detail
    else:
        assert record.path is None or record.status == "guess"
    assert decoder.recover_again(record).status != "unique" or heard == path[-2]


def test_a_loop_with_the_sum_of_a_clean_path_is_not_shown_as_that_path():
    net = network(symbols=7)
    net = replace(net, addresses={node: virtual_address(node) for node in range(1, 9)})
    clean, decoder, twins = paths_by_sum(net.codebook, 1, 5), PacketDecoder(net), 0
    for a, b, last in permutations(range(2, 9), 3):
        loop = (1, a, b, a, last, 0)
        fitting = clean.get(tuple(net.codebook.provenance(loop).tolist()), [])
        if len(fitting) == 1 and fitting[0][-2] != last:
            twins += 1
            assert decoder.decode(travel(net, loop), virtual_address(last)).path is None
    assert twins


def test_a_recorded_address_is_not_believed_against_the_radios_own_beacon():
    net = replace(network(), addresses={3: virtual_address(2)})
    decoder, rig = PacketDecoder(net), Rig(net, 2)
    rig.wait(1)
    decoder.decode(rig.beacons[0], virtual_address(2))
    record = decoder.decode(travel(net, (4, 2, 0)), virtual_address(2))
    assert (record.path, record.last_relay, record.detail) == ((4, 2, 0), None, None)
    assert "calls itself node 2, but is node 3" in decoder.disputes.pop()


def test_other_networks_packets_are_foreign():
    decoder = PacketDecoder(network())
    for other in (network(symbols=31), network(seal="off"), network(scheme="bloom")):
        assert decoder.decode(travel(other, (1, 0))) is None
    assert decoder.skipped == {"foreign": 3}


def test_a_list_that_loops_is_named_and_is_no_path():
    net = network(scheme="list")
    record = PacketDecoder(net).decode(travel(net, (4, 2, 3, 2, 0)))
    assert (record.status, record.path) == ("inconsistent", None)
    assert record.detail == "routing loop: 4 → 2 → 3 → 2 → RSU"


def test_greedy_algorithms_are_for_ncee_only():
    with pytest.raises(InputError, match="this bloom network uses exact"):
        PacketDecoder(network(scheme="bloom"), "pl-omp")


def test_control_packets_of_our_network_are_not_foreign():
    net = network()
    decoder = PacketDecoder(net)
    for tag in (net.tag, net.tag ^ 1):
        assert decoder.decode(wire.prefix(5, 0, tag) + b"\3answer") is None
    assert decoder.skipped == {"control": 1, "foreign": 1}


def test_a_changed_folder_keeps_the_addresses_and_routes_that_were_learnt():
    net = network(scheme="chain")
    decoder, rig = PacketDecoder(net), Rig(net, 2)
    rig.wait(1)
    decoder.decode(rig.beacons[0], virtual_address(2))
    decoder.decode(travel(net, (4, 7, 2, 0)))
    decoder.use(network(scheme="chain", nodes=20))
    again = travel(net, (4, 7, 2, 0), seed=1)
    assert not decoder.needs_search(again)
    assert decoder.decode(again, virtual_address(2)).last_relay == 2


@pytest.mark.parametrize("scheme", ["ncee", "chain"])
def test_a_packet_that_an_unknown_radio_brought_is_not_unique(scheme):
    """A device that repeats the RSU's beacons makes a far node sign its packets to the RSU."""
    net, repeater = network(scheme=scheme, seal="path"), virtual_address(99)
    decoder, rig = PacketDecoder(replace(net, addresses={7: virtual_address(7)})), Rig(net, 7)
    rig.wait(1)
    decoder.decode(rig.beacons[0], repeater)  # it can repeat that node's beacons too
    record = decoder.decode(travel(net, (7, 0)), repeater)
    assert (record.status, record.path, record.seal) == ("matched", (7, 0), "ok")
    assert f"the radio {repeater.hex().upper()}" in record.detail
    assert decoder.decode(travel(net, (7, 0), seed=1), virtual_address(7)).status == "unique"
    assert decoder.decode(travel(net, (5, 0)), repeater[::-1]).status == "unique"


def test_a_new_key_starts_afresh_whatever_ids_the_thief_used():
    old = network()
    new = replace(old, secrets=replace(old.secrets, revocations={3: 1}))
    decoder, stolen, other = PacketDecoder(old), travel(old, (3, 0)), travel(old, (4, 0))
    assert decoder.decode(stolen, time=0).seq == PacketDecoder(new).decode(travel(new, (3, 0))).seq
    decoder.decode(other, time=0)
    decoder.use(new)
    packets = travel(new, (3, 0)), stolen, other
    assert [decoder.decode(one, time=100).seal for one in packets] == ["ok", "bad", "replay"]
    decoder.use(new)
    assert decoder.decode(packets[0], time=200).seal == "replay"
