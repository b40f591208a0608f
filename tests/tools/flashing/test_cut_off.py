"""A flash that loses its cable at each stage is mended by running it again."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from ncee_tools.at_client import search
from ncee_tools.at_client.serial_line import Line, LineLostError
from ncee_tools.at_client.session import Session
from ncee_tools.flashing.flash import flash
from ncee_tools.flashing.job import Job
from virtual_radios import (
    BAUDS,
    assert_works,
    files_on,
    flash_radio,
    make_network,
    node_files,
    radios_fixture,  # noqa: F401
    refuse,
)

from rsu_decoder.common.progress import silent
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import wanted_settings
from rsu_decoder.serial_api.port import open_port
from testbed.virtual_xbee import ymodem
from testbed.virtual_xbee.adapter import LOW_LATENCY
from testbed.virtual_xbee.ether import Ether

# Each stage, as everything the host has written up to the cut. The radio starts as another node,
# from source files and at 9600 baud, so that a flash has every stage to go through.
STAGES = {
    "finding": rb"\+\+",
    "reading": rb"ATFS LS /fl",
    "stopping": rb"ATPS0\rATSM0\rATWR\r",
    "raising the baud rate": rb"ATBD7\rATAC\r",
    "removing": rb"(ATFS RM.*?){3}\r",
    "starting an upload": rb"ATFS PUT \S+\r",
    "inside a block": rb"\x02\x01\xfe.{500}",
    "between blocks": rb"\x02\x01\xfe.{1026}[\x01\x02]",
    "uploading the application": rb"PUT \S+ncee_app\S+\r.{140}",
    "the last hash": rb"PUT \S+ncee_app.*ATFS HASH",
    "setting": rb"ATKY.{10}",
    "saving": rb"ATPS1\r.*ATWR\r",
    "restarting": rb"ATPS1\r.*ATFR\r",
    "verifying": rb"ATPS1\r.*ATFR\r.*ATCH\r",
}


class Cable:
    """A serial port that is pulled out once what was written matches `cut`."""

    def __init__(self, port, cut):
        vars(self).update(port=port, cut=cut, written=b"", is_out=False)

    def write(self, data):
        write = self.__getattr__("write")
        match = re.search(self.cut, self.written + data, re.DOTALL)
        write(data[: match.end() - len(self.written)] if match else data)
        vars(self).update(written=self.written + data, is_out=bool(match))

    def __getattr__(self, name):
        if self.is_out and name != "baudrate":
            raise OSError("unplugged")
        return getattr(self.port, name)

    def __setattr__(self, name, value):
        setattr(self.port, name, value)


def cut_and_repeat(radios, folder, cut, loses_power):
    network, ether = make_network(folder), Ether()
    saved = wanted_settings(network, 2) | {"BD": 3, "CH": 20}
    radio = radios(
        ether=ether, saved=saved, adapter=LOW_LATENCY, files=node_files(network, 2, as_source=True)
    )
    with open_port(radio.port, 9600, timeout=0.02) as port, pytest.raises(LineLostError):
        line = Line(radio.port, Cable(port, cut))
        flash(Session(line, BAUDS, silent), Job(network, 1), refuse)
    if loses_power:
        radio.reset()
    flash_radio(radio, network)
    assert files_on(radio) == node_files(network)
    assert Network.open(folder).addresses[1] == radio.address
    assert_works(radios, network, ether=ether)


@pytest.mark.parametrize("loses_power", [False, True], ids=["cable", "cable and power"])
def test_a_cut_at_each_stage(radios, tmp_path, monkeypatch, loses_power):
    monkeypatch.setattr(ymodem, "GAP_S", 600)  # the flasher must not count on the radio giving up
    monkeypatch.setattr(search, "MARGIN_S", 1.0)  # these radios take turns at one interpreter
    with ThreadPoolExecutor(len(STAGES)) as pool:  # each is mostly waiting
        runs = {
            stage: pool.submit(cut_and_repeat, radios, tmp_path / stage, cut, loses_power)
            for stage, cut in STAGES.items()
        }
    assert {stage: run.exception() for stage, run in runs.items() if run.exception()} == {}
