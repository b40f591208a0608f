"""The formula that sizes a Bloom filter, against the firmware's filter and our recovery."""

import pytest

from rsu_decoder.schemes.bloom import bloom_ambiguity, choose_bloom, is_enough
from testbed.benches.error_counts import bloom_errors


@pytest.mark.parametrize(("nodes", "hops", "bits", "hashes"), [(15, 4, 16, 3), (9, 3, 8, 2)])
def test_the_forecast_is_a_close_upper_bound(nodes, hops, bits, hashes):
    measured = bloom_errors(nodes, hops, bits, hashes, "one-digest", 1000, seed=1) / 1000
    forecast = bloom_ambiguity(nodes, hops, bits, hashes)
    assert 0.4 * forecast < measured < 1.1 * forecast


@pytest.mark.parametrize(("nodes", "hops", "packets"), [(2, 1, 5), (15, 4, 500), (50, 8, 50)])
def test_the_chosen_filter_recovers_and_no_smaller_one_is_forecast_to(nodes, hops, packets):
    bits, hashes = choose_bloom(nodes, hops)
    assert bloom_errors(nodes, hops, bits, hashes, "paper", packets, seed=1) == 0
    assert bits == 8 or not any(is_enough(nodes, hops, bits - 8, k) for k in range(1, 17))


def test_what_is_given_is_kept():
    assert choose_bloom(15, 4, bits=20, hashes=9) == (20, 9)
    assert choose_bloom(15, 4, bits=1) == (1, 1)
    assert choose_bloom(15, 4, hashes=2) > (choose_bloom(15, 4)[0], 16)
    assert choose_bloom(255, 31, hashes=1) is None
