"""Virtual radios with short guard times, and the host's side of talking to them."""

import fcntl
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest
import serial
from ncee_tools.at_client import search, session
from ncee_tools.at_client.session import open_session
from ncee_tools.flashing import fast_line
from ncee_tools.flashing.flash import flash
from ncee_tools.flashing.job import Job
from networks import make_settings
from polling import wait_until

from rsu_decoder.network.create import create_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import line_baud, wanted_settings
from rsu_decoder.network.settings_file import edit_settings
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.record import Record
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.serial_api.frames import Received, parse
from rsu_decoder.serial_api.port import open_port
from testbed.air import virtual_address
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee import device as radio_module
from testbed.virtual_xbee import uart
from testbed.virtual_xbee.device import VirtualRadio
from testbed.virtual_xbee.ether import Ether

GUARD_MS = 20
BAUDS = (9600, 115200)


def shorten_waits(monkeypatch):
    monkeypatch.setattr(search, "FACTORY_GUARD_S", GUARD_MS / 1000)
    monkeypatch.setattr(search, "LONGEST_GUARD_S", 0.4)
    monkeypatch.setattr(session, "RESET_S", 0.02)
    monkeypatch.setattr(radio_module, "RESET_DELAY_S", 0)
    monkeypatch.setattr(uart, "TICK_S", 0.02)
    monkeypatch.setattr(fast_line, "BURSTS", 10)
    monkeypatch.setattr(search, "BAUD_RATES", (9600, 38400, 115200))


def unlock_on_close(monkeypatch):
    """A radio in this process may be starting its interpreter, which shares our locks till then."""
    close = serial.Serial.close

    def unlock_and_close(port):
        if port.is_open:
            fcntl.flock(port.fileno(), fcntl.LOCK_UN)
        close(port)

    monkeypatch.setattr(serial.Serial, "close", unlock_and_close)


@pytest.fixture(name="radios")
def radios_fixture(monkeypatch):
    """Switches on one more radio at each call; all share the air unless told otherwise."""
    shorten_waits(monkeypatch)
    unlock_on_close(monkeypatch)
    shared = Ether()
    with ExitStack() as stack:

        def switch_on(number=1, *, ether=shared, saved=(), **options):
            options.setdefault("micropython", find_micropython())
            options.setdefault("adapter", None)  # bytes take no time, which spares much waiting
            radio = VirtualRadio(ether, number, saved={"GT": GUARD_MS, **dict(saved)}, **options)
            return stack.enter_context(radio)

        yield switch_on


def make_network(folder, *, firmware="802.15.4", seed=1, **changes):
    """Three nodes in a line, which send often, with the RSU's radio on record."""
    settings = make_settings(**{"nodes": 3, "max_hops": 2, "symbols": 16, **changes})
    settings = replace(settings, radio=replace(settings.radio, firmware=firmware))
    create_network(folder, settings, seed)
    file = folder / "network.toml"
    edit_settings(file, ("node", "reading_s"), 0.05)
    edit_settings(file, ("routing", "next_hop"), {"1": 0, "2": 1})
    return Network.open(folder).with_address(0, virtual_address(0))


def without_downlink(network):
    """Only then has a radio the heap to run from source files."""
    edit_settings(network.folder / "network.toml", ("node", "downlink"), False)
    return Network.open(network.folder)


def refuse(warnings):
    raise AssertionError(f"unexpected warnings: {warnings}")


def flash_radio(radio, network, node=1, *, confirm=refuse, format=False, **options):
    job = Job(Network.open(network.folder), node, **options)
    bauds = BAUDS[::-1] if radio.parameters.saved["BD"] == 7 else BAUDS
    with open_session(radio.port, [*bauds, *job.network.rsu_bauds.values()]) as link:
        return flash(link, job, confirm, format=format)


def node_files(network, node=1, app=None, *, as_source=False):
    """What a flash leaves on a virtual radio."""
    python = (1, 20) if find_micropython() and not as_source else None
    return Job(network, node, app).files(python, check_heap=False)


def files_on(radio):
    return dict(radio.storage.files)


@contextmanager
def packets_at(port, baud=115200):
    """Gives a function that waits for the next packet that the radio on `port` receives."""
    framer, waiting = Framer(2), []
    with open_port(port, baud, timeout=0.02) as line:

        def arrived():
            events = map(parse, framer.feed(line.read(4096)))
            waiting.extend(event for event in events if isinstance(event, Received))
            return waiting

        yield lambda: (waiting or wait_until(arrived)).pop(0)


@contextmanager
def records_at(port, network):
    """The same for the next packet that has not come before, decoded."""
    network = Network.open(network.folder)
    decoder, seen = PacketDecoder(network), set()
    with packets_at(port, line_baud(network, network.addresses.get(0))) as next_packet:

        def new_record():
            packet = next_packet()
            record = decoder.decode(packet.payload, packet.sender)
            if isinstance(record, Record) and (record.source, record.seq) not in seen:
                seen.add((record.source, record.seq))
                return record

        yield lambda: wait_until(new_record)


def record_from(port, network, source=1):
    """The next packet of `source` that reaches the RSU's radio."""
    with records_at(port, network) as next_record:
        return wait_until(lambda: (record := next_record()).source == source and record)


def assert_works(radios, network, **options):
    """Node 1 is on the air: an RSU that is switched on recovers the path of a sealed packet."""
    record = record_from(radios(0, saved=wanted_settings(network, 0), **options).port, network)
    assert (record.path, record.seal) == ((1, 0), "ok")
    return record
