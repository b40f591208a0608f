from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from roadside import record

from rsu_decoder.collector.judge import CrossRsuJudge, Heard, as_replay

NOW, HOUR = 1.8e9, 3600.0


class Road:
    """RSUs whose clocks are ahead by so much. Times given to it are true ones, from NOW."""

    def __init__(self, *, release1=False, **ahead_s):
        self.judge, self.ahead_s, self.release1 = CrossRsuJudge(30), ahead_s, release1
        self.stored, self._other_seq = [], 10**6

    def heard(self, rsu, seq, at, sent_at=None, **fields):
        clock = NOW + self.ahead_s.get(rsu, 0)
        one = record(**{"seal": "ok"} | fields, rsu=rsu, seq=seq, time=clock + at)
        return Heard(one, None if self.release1 else clock + (at if sent_at is None else sent_at))

    def deliver(self, batch, at, *, is_prompt=True):
        verdicts = self.judge.judge(batch, NOW + at, is_prompt=is_prompt)
        for one, overturns in filter(None, verdicts):
            if first := overturns:
                key = first.rsu, first.seq, first.time
                self.stored = [
                    as_replay(r) if (r.rsu, r.seq, r.time) == key else r for r in self.stored
                ]
            self.stored.append(one)
        return verdicts

    def live(self, rsu, seq, at, **fields):
        (verdict,) = self.deliver([self.heard(rsu, seq, at, **fields)], at + 0.01)
        return verdict and kind(verdict.record)

    def chatter(self, rsu, *times):
        for at in times:
            self._other_seq += 1
            assert self.live(rsu, self._other_seq, at) == "fresh"

    def kinds(self, seq):
        return {r.rsu: kind(r) for r in self.stored if r.seq == seq}


def kind(one):
    return one.seal if one.seal in ("bad", "replay") else "duplicate" if one.duplicate else "fresh"


both_releases = pytest.mark.parametrize("release1", [False, True])
any_clock = pytest.mark.parametrize("ahead_s", [0, 20, -45, 5 * HOUR, -5 * HOUR, 100 - NOW])


@both_releases
@any_clock
def test_a_copy_at_another_rsu_is_a_duplicate_soon_and_a_replay_later(release1, ahead_s):
    road = Road(release1=release1, b=ahead_s)
    assert [road.live("a", seq, 0) for seq in (1, 2)] == ["fresh"] * 2
    assert road.live("b", 1, 3) == "duplicate"
    assert road.live("b", 2, 600) == "replay"
    assert road.live("b", 3, 601) == "fresh"
    assert road.live("a", 3, 700) == "replay"


@both_releases
@any_clock
def test_a_backlog_hours_late_is_judged_by_when_it_was_heard(release1, ahead_s):
    road = Road(release1=release1, b=ahead_s)
    road.chatter("b", -20, -10)
    for seq, at in ((1, 0), (2, 1), (3, 900)):
        road.live("a", seq, at)
    for seq, at in ((1, 2), (4, 50), (3, 100), (2, 500)):
        road.deliver([road.heard("b", seq, at, 3 * HOUR)], 3 * HOUR)
    assert [road.kinds(seq) for seq in (1, 2, 3, 4)] == [
        {"a": "fresh", "b": "duplicate"},
        {"a": "fresh", "b": "replay"},
        {"a": "replay", "b": "fresh"},  # the replay had come first
        {"b": "fresh"},
    ]
    assert [r.time - NOW for r in road.stored[-4:]] == pytest.approx([2, 50, 100, 500], abs=0.1)


@any_clock
def test_the_backlog_of_an_unknown_clock_accuses_nobody(ahead_s):
    road = Road(release1=True, b=ahead_s)
    for seq in range(20):
        road.live("a", seq, 100 * seq)
    for seq in range(0, 20, 2):
        batch = [road.heard("b", n, 100 * n + 1) for n in (seq, seq + 1)]
        road.deliver(batch, 3 * HOUR + seq / 10)
    assert Counter(map(kind, road.stored)) == {"fresh": 20, "duplicate": 20}


def test_what_waited_at_the_broker_keeps_its_time_and_its_verdict():
    road = Road(b=-HOUR)
    road.chatter("a", -10)
    road.chatter("b", -10)
    batch = [road.heard("b", 1, 200), road.heard("a", 1, 0), road.heard("b", 2, 5)]
    verdicts = road.deliver([*batch, road.heard("a", 2, 6)], 900, is_prompt=False)
    assert [kind(v.record) for v in verdicts] == ["replay", "fresh", "fresh", "duplicate"]
    assert [v.record.time - NOW for v in verdicts] == pytest.approx([200, 0, 5, 6], abs=0.1)


@both_releases
@pytest.mark.parametrize("step_s", [HOUR, -HOUR])
def test_a_clock_that_steps_is_followed(release1, step_s):
    road = Road(release1=release1)
    road.chatter("b", 0, 10)
    road.ahead_s["b"] = step_s
    road.chatter("b", 20, 30)
    road.live("a", 1, 31)
    assert road.live("b", 1, 32) == "duplicate"
    assert road.stored[-1].time == pytest.approx(NOW + 32, abs=0.1)


@pytest.mark.parametrize("before_s", [0, HOUR, -HOUR])
@pytest.mark.parametrize("step_s", [HOUR, -HOUR, 8])
def test_a_step_that_the_rsu_tells_of_spoils_no_time_even_within_a_batch(before_s, step_s):
    road = Road(b=before_s)
    road.chatter("b", 0, 10)
    batch = [road.heard("b", 1, 20)]
    road.ahead_s["b"] += step_s
    batch += [road.heard("b", seq, 20.2)._replace(stepped_s=step_s) for seq in (2, 3)]
    verdicts = road.deliver(batch, 20.3, is_prompt=False)
    assert [v.record.time - NOW for v in verdicts] == pytest.approx([20, 20.2, 20.2], abs=0.2)


@both_releases
def test_a_clock_that_is_set_right_without_a_word_is_followed_at_once(release1):
    road = Road(release1=release1, b=HOUR)
    road.chatter("b", 0, 10)
    road.ahead_s["b"] = 0
    road.chatter("b", 11)
    assert road.stored[-1].time == NOW + 11


def test_a_step_of_the_collectors_own_clock_is_followed():
    road = Road(b=HOUR)  # in truth ours is an hour behind
    road.chatter("b", 0, 10)
    road.judge.follow_own_step(HOUR)
    (verdict,) = road.deliver([road.heard("b", 1, 11)], HOUR + 50, is_prompt=False)
    assert verdict.record.time == NOW + HOUR + 11


def test_times_stay_exact_while_clocks_agree():
    road = Road(b=-1.5)
    road.chatter("b", 0, 10, 20)
    assert [r.time for r in road.stored] == [NOW - 1.5, NOW + 8.5, NOW + 18.5]


def test_a_forgery_uses_up_no_id_and_an_rsus_own_verdict_stands():
    road = Road()
    assert road.live("a", 1, 0, seal="bad") == "bad"
    assert road.live("b", 1, 100) == "fresh"
    assert road.live("a", 1, 101, seal="bad") == "bad"
    assert road.live("b", 1, 102, duplicate=True) == "duplicate"
    assert road.live("a", 1, 103, duplicate=True, seal="replay") == "replay"
    assert road.live("c", 1, 200) == road.live("c", 1, 201, duplicate=True) == "replay"


def test_without_seals_a_replay_is_a_duplicate():
    road = Road()
    road.live("a", 1, 0, seal=None)
    assert road.live("b", 1, 100, seal=None) == "duplicate"


def test_a_row_is_known_again_though_its_time_was_corrected():
    road = Road()
    heard = road.heard("a", 1, 0)._replace(row=7)
    again = heard._replace(record=replace(heard.record, time=NOW - HOUR))
    road.deliver([heard._replace(row=None)], 0)  # sent before its RSU could store it
    assert road.deliver([heard], 1) == [None]
    other = road.heard("a", 2, 0)._replace(row=8)
    road.deliver([other], 2)
    assert road.deliver([other._replace(record=replace(again.record, seq=2))], 3) == [None]


def test_ids_outlast_their_records():
    road = Road()
    for seq in range(0, 200, 2):
        road.live("a", seq, seq)
    road.live("a", 201, 200, seal="bad")
    road.judge.ledger.expire(keep=0)
    assert road.judge.ledger.is_empty
    kinds = [road.live("b", seq, HOUR + seq) for seq in range(202)]
    assert kinds == ["replay", "fresh"] * 100 + ["fresh"] * 2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sets(st.tuples(st.sampled_from("abc"), st.integers(0, 5)), min_size=1),
    st.randoms(use_true_random=False),
    st.booleans(),
)
def test_in_any_order_each_copy_is_stored_once_and_each_packet_counts_once(copies, rng, release1):
    road = Road(release1=release1, b=rng.uniform(-HOUR, HOUR), c=rng.uniform(-60, 60))
    messages = [road.heard(rsu, seq, rng.uniform(0, 200), 300) for rsu, seq in sorted(copies)]
    messages += rng.choices(messages, k=len(messages))
    rng.shuffle(messages)
    now = 300
    while messages:
        size, now = rng.randint(1, 6), now + rng.uniform(0, 20)
        road.deliver(messages[:size], now, is_prompt=False)
        del messages[:size]
    assert sorted((r.rsu, r.seq) for r in road.stored) == sorted(copies)
    assert sorted(r.seq for r in road.stored if r.fresh) == sorted({seq for _, seq in copies})
