from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.pipeline.repeats import MAX_GAP, RepeatGuard

boots = st.sampled_from([0, 5 * MAX_GAP, 2**40 - 1000])
arrivals = st.lists(st.tuples(st.integers(1, 2), boots, st.integers(0, 40), st.booleans()))


@given(arrivals)
def test_an_id_is_fresh_exactly_once_across_reboots_and_restarts(events):
    guard, stored, seen = RepeatGuard(30), {}, set()
    for source, boot, count, restart in events:
        if restart:
            guard = RepeatGuard(30, filter(None, stored.values()))
        packet = source, boot + count
        assert (guard.judge(*packet, 0) == "fresh") == (packet not in seen)
        seen.add(packet)
        stored |= guard.take_changes()


@given(st.lists(st.integers(0, 3 * MAX_GAP) | st.integers(0, 3000)))
def test_no_id_is_ever_fresh_twice(ids):
    guard = RepeatGuard(30)
    fresh = [seq for seq in ids * 2 if guard.judge(1, seq, 0) == "fresh"]
    assert len(fresh) == len(set(fresh))


def test_the_window_parts_duplicates_from_replays_and_outlasts_a_restart():
    guard = RepeatGuard(30)
    assert guard.judge(1, 7, 100) == "fresh"
    guard = RepeatGuard(30, guard.take_changes().values(), [(1, 7, 100)])
    assert [guard.judge(1, 7, time) for time in (130, 130.1)] == ["duplicate", "replay"]


def test_a_long_run_takes_one_entry_and_still_knows_its_start():
    guard = RepeatGuard(30)
    for seq in range(1000, 41000):
        guard.judge(1, seq, seq)
    assert len(guard.take_changes()) == 1
    assert guard.judge(1, 1000, 50000) == "replay"
