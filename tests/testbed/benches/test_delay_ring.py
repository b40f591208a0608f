import io
import json

import pytest
from rig import network

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.progress import silent
from rsu_decoder.network.radio_setup import BACKOFF_EXPONENT
from rsu_decoder.schemes.ncee import Ncee
from testbed import air
from testbed.benches.delay import report
from testbed.benches.delay.contenders import Contender, contenders
from testbed.benches.delay.radio_targets import virtual_ring
from testbed.benches.delay.samples import Samples, summarise
from testbed.topology.links import LinkTable
from testbed.virtual_xbee.adapter import FTDI

NET = network(15, 4, symbols=10, seal="off")


def measure(rounds, net=NET, samples=None, **options):
    samples = samples or Samples()
    with virtual_ring(net, 1, None, **options) as ring:
        ring.measure(rounds, 1, samples, silent)
    return samples


def every(samples, name):
    return [value for values in samples.values.values() for value in values.get(name, [])]


def test_a_known_delay_per_hop_is_found_again():
    """A relay works while its radio acknowledges, so both delays are longer than that takes."""
    quick, slowed = (summarise(every(measure(6, delay_us=us), "hop_us")) for us in (1000, 6000))
    assert slowed.median - quick.median == pytest.approx(5000, abs=250)
    assert quick.median == pytest.approx(air.frame_us(42, rn=BACKOFF_EXPONENT) + 1000, abs=400)


def test_probes_bring_back_the_error_rate():
    rows = {report.label(row): row for row in report.rows(NET, "virtual", measure(4))}
    assert len(rows) == 23
    assert (rows["list"]["packets"], rows["list"]["errors"], rows["list"]["lost"]) == (4, 0, 0)
    assert rows["Bloom k=1, paper"]["field_bytes"] == rows["NCEE"]["field_bytes"] == 3
    too_small = measure(3, network(15, 4, symbols=2, seal="off"))
    assert all(too_small.values[Contender(Ncee(2))]["error"])


def test_lost_probes_are_counted():
    samples = measure(2, links=LinkTable.desk(range(5), 0.5))
    assert 0 < sum(every(samples, "lost")) < sum(every(samples, "probes"))


def test_a_broken_run_keeps_its_samples():
    journal = io.StringIO()
    samples, links = Samples(journal), LinkTable.desk(range(5))
    with virtual_ring(NET, 1, None, links=links) as ring:

        def break_a_link(stage, done, total):
            if done:
                links.reach(2, 0).clear()

        with pytest.raises(RadioError, match="probes in a row were lost"):
            ring.measure(5, 1, samples, break_a_link)
    kept = [json.loads(line) for line in journal.getvalue().splitlines()]
    assert sum("hop_us" in sample for sample in kept) == len(contenders(NET))
    assert len(report.rows(NET, "virtual", samples)) == len(contenders(NET))


def test_a_network_whose_probes_do_not_fit_is_refused():
    with pytest.raises(InputError, match="bench a network with fewer hops"):
        measure(1, network(15, 12, symbols=40))


@pytest.mark.parametrize("delay_us", [1000, 3000])
def test_a_16_ms_adapter_adds_noise_and_a_warning_but_no_bias(delay_us, caplog):
    truth = summarise(every(measure(6, delay_us=delay_us), "hop_us")).median
    assert "quantised" not in caplog.text
    found = summarise(every(measure(25, delay_us=delay_us, adapter=FTDI), "hop_us"))
    assert found.median == pytest.approx(truth, rel=0.05) or found.low <= truth <= found.high
    assert 0 < found.high - found.low < 0.2 * truth
    assert "quantised to 16 ms" in caplog.text
