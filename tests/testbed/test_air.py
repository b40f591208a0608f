"""The radio model alone: Digi's MAC on a shared channel, with no firmware above it."""

import random
from itertools import product
from statistics import median

import pytest

from testbed import air
from testbed.air import BROADCAST, EAGAIN, ENOTCONN, Air, EventQueue, Radio, RadioModel

NOBODY = air.virtual_address(200)


class Desk:
    """Radios 0 to `count - 1`, all in range of each other unless `links` says otherwise."""

    def __init__(self, count, links=None, model=RadioModel(), **settings):  # noqa: B008
        links = links or {(a, b): 1.0 for a, b in product(range(count), repeat=2) if a != b}
        reach = {n: {b: p for (a, b), p in links.items() if a == n} for n in range(count)}
        self.events = EventQueue()
        self.air = Air(self.events, lambda number, _: reach[number], model, random.Random(1))
        self.heard, self.on_air = [], []
        self.air.watch = self.on_air.append
        self.settings = {"EE": 1, "KY": bytes(16), "CA": 90} | settings
        self.radios = [
            Radio(self.air, n, air.virtual_address(n), lambda frame, n=n: self._hear(n, frame))
            for n in range(count)
        ]
        for radio in self.radios:
            radio.configure(self.settings)

    def _hear(self, number, frame):
        self.heard.append((self.events.now_us, number, frame))

    def send(self, sender, receiver, at_us=0, payload=bytes(24)):
        self.events.run(at_us)
        address = receiver if isinstance(receiver, bytes) else air.virtual_address(receiver)
        return self.radios[sender].send(address, payload, note=at_us)

    def wait(self, send=None):
        while self.events.next_us is not None and not (send and send.outcome):
            self.events.run(self.events.next_us)


def test_a_packet_takes_the_time_that_follows_from_digis_frame_format():
    desk = Desk(2)
    desk.wait(desk.send(1, 0))
    assert (desk.heard[0][0], desk.events.now_us) == (2304, 2848)
    assert (air.frame_us(24), air.hop_us(24), air.hop_us(24, False)) == (2304, 2848, 2624)


# Computed with ns-3 3.37's lr-wpan; docs/radio-model.md has the method and the other rows.
@pytest.mark.parametrize(
    ("groups", "rn", "rate", "delivered", "median_ms"),
    [(1, 0, 200, 0.9203, 2.75), (1, 3, 200, 0.9700, 6.27), (2, 0, 100, 0.9888, 2.30)],
)
def test_a_loaded_channel_agrees_with_ns3(groups, rn, rate, delivered, median_ms):
    pairs = [(a, b) for a, b in product(range(11), repeat=2) if a != b]
    desk = Desk(11, {(a, b): 1 for a, b in pairs if not a * b or (a - b) % groups == 0}, RN=rn)
    rng, at_us, packets = random.Random(2), 0, 4000
    for _ in range(packets):
        at_us += round(1e6 * rng.expovariate(rate))
        desk.send(rng.randint(1, 10), 0, at_us)
    desk.wait()
    assert len(desk.heard) / packets == pytest.approx(delivered, abs=0.02)
    delays_ms = [(time_us - frame.note) / 1000 for time_us, _, frame in desk.heard]
    assert median(delays_ms) == pytest.approx(median_ms, rel=0.15)


@pytest.mark.parametrize(
    ("channel", "arrived", "tries"), [("ideal", 2, 2), ("capture", 2, 3), ("harsh", 0, 12)]
)
def test_hidden_senders_with_no_back_off(channel, arrived, tries):
    links = dict.fromkeys([(0, 1), (1, 0), (0, 2), (2, 0)], 1.0)
    desk = Desk(3, links, RadioModel(channel))
    sends = desk.send(1, 0), desk.send(2, 0, 100)
    desk.wait()
    assert len(desk.heard) == arrived
    assert sum(frame.payload is not None for frame in desk.on_air) == tries
    assert sends[1].has_collided == (channel != "ideal")


def test_a_radio_cannot_hear_while_it_sends():
    desk = Desk(2)
    desk.send(0, BROADCAST)
    desk.send(1, BROADCAST, 50)
    desk.wait()
    assert not desk.heard


@pytest.mark.parametrize(("threshold", "waits"), [(90, True), (50, False), (0, False)])
def test_only_a_frame_above_ca_makes_the_channel_busy(threshold, waits):
    desk = Desk(3, CA=threshold, RN=0)
    desk.send(1, BROADCAST)
    desk.send(2, BROADCAST, 500)
    desk.wait()
    assert (desk.on_air[1].time_us > 2304) == waits


def test_six_busy_checks_fail_a_send_and_count_in_ec():
    desk = Desk(2)
    desk.air.put(desk.radios[0], 100_000)
    send = desk.send(1, 0, 500)
    desk.wait()
    assert (send.outcome, send.busy_checks) == ("busy", 6)
    assert desk.radios[1].counters == {"EA": 0, "EC": 1}


def test_a_lost_acknowledgement_makes_a_delivered_packet_look_failed():
    desk = Desk(2, {(1, 0): 1.0})
    send = desk.send(1, 0)
    desk.wait()
    assert (send.outcome, send.has_arrived, len(desk.heard)) == ("no_ack", True, 1)
    assert [frame.mac_seq for frame in desk.on_air if frame.payload] == [send.mac_seq] * 6


@pytest.mark.parametrize("eagain", [False, True])
@pytest.mark.parametrize("behaviour", air.TRANSMIT_BEHAVIOURS)
def test_what_transmit_tells_of_a_send_to_nobody(behaviour, eagain):
    desk = Desk(1, model=RadioModel(transmit=behaviour, eagain=eagain))
    radio = desk.radios[0]

    def transmit(address=NOBODY):
        try:
            return radio.transmit(address, b"x", 0, desk.wait)
        except OSError as error:
            return error.errno

    failure = ENOTCONN if behaviour == "raises" else None
    assert transmit() == failure
    assert radio.is_sending == (eagain and behaviour != "raises")
    assert radio.counters["EA"] == (behaviour != "silent" and not radio.is_sending)
    assert transmit() == (EAGAIN if eagain else failure)
    assert transmit(BROADCAST) is None
    desk.events.run(10**6)
    assert radio.counters["EA"] == (0 if behaviour == "silent" else 1 if eagain else 2)
    with pytest.raises(ValueError, match="too long"):
        radio.transmit(NOBODY, bytes(96), 0, desk.wait)


def test_settings_left_on_a_used_radio():
    unacknowledged, repeating = Desk(1, TO=1), Desk(2, RR=2)
    send = unacknowledged.send(0, NOBODY)
    repeating.send(0, BROADCAST)
    unacknowledged.wait()
    repeating.wait()
    assert (send.outcome, len(unacknowledged.on_air), len(repeating.heard)) == ("sent", 1, 3)


def test_another_channel_hears_nothing_and_another_key_hears_garbage():
    desk = Desk(4)
    desk.radios[1].configure(desk.settings | {"CH": 20})
    desk.radios[2].configure(desk.settings | {"KY": b"k" * 16})
    desk.wait(desk.send(0, BROADCAST))
    assert {n: frame.payload == bytes(24) for _, n, frame in desk.heard} == {2: False, 3: True}


def test_a_radio_that_wakes_during_a_frame_misses_it_and_one_that_stops_abandons_its_queue():
    desk = Desk(2)
    desk.radios[0].switch(False)
    desk.send(1, BROADCAST)
    desk.events.run(1000)
    desk.radios[0].switch(True)
    queued = desk.send(1, 0, 2500)
    desk.radios[1].switch(False)
    desk.wait()
    assert (desk.heard, queued.outcome) == ([], "abandoned")
