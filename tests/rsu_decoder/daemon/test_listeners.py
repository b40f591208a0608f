"""What an output can rely on."""

import sys
from types import SimpleNamespace

import pytest
from polling import wait_until
from roadside import record, roadside_fixture  # noqa: F401

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.outputs.listener import OUTPUTS, Listener
from rsu_decoder.store.query import Filter, stored_outages, stored_records
from testbed.air import virtual_address
from testbed.traffic import Traffic
from testbed.virtual_xbee.api_frames import receive_frame


@pytest.fixture
def add_output(monkeypatch):
    def add(kind):
        monkeypatch.setitem(sys.modules, "new_output", SimpleNamespace(Output=kind))
        monkeypatch.setitem(OUTPUTS, "new_output:Output", lambda context: True)

    return add


def test_an_output_is_one_class_and_one_line(roadside, add_output):
    events = []

    class Output(Listener):
        def on_history(self, records, reports):
            events.append(("history", [one.values for one in records]))

        def on_records(self, records, reports):
            events.append(("records", [one.path for one in records]))

        def on_network(self, network):
            events.append(("name", network.name(3)))

        def close(self):
            events.append("closed")

    add_output(Output)
    roadside.start().radio.hear(sent := [Traffic(roadside.network).send((3, 0), b"21C")])
    roadside.expect(sent)
    roadside.network.with_name(3, "gate")
    wait_until(lambda: len(events) == 3)
    roadside.stop()
    assert events == [("history", []), ("records", [(3, 0)]), ("name", "gate"), "closed"]
    roadside.start()
    assert events[4] == ("history", [{"temperature": 21}])


def test_an_output_that_refuses_to_start_costs_no_record(roadside, add_output):
    class Output(Listener):
        def __init__(self, context):
            raise InputError("no")

    with Sink(roadside.network, Outputs(), simulated=True) as sink:
        sink.publish([record()])
    add_output(Output)
    with pytest.raises(InputError), Sink(roadside.network, Outputs(), simulated=True):
        pass
    assert len(list(stored_records(sink.database, Filter()))) == 1


def test_an_output_can_send_to_a_neighbour_and_hear_the_downlink(roadside):
    radio, heard = roadside.start().sink.context.radio, []
    packet = wire.escape(roadside.network.tag, wire.DOWNLINK) + b"hello"
    radio.on_downlink = heard.append
    wait_until(lambda: roadside.radio.transmitted)
    radio.send(virtual_address(2), packet)
    roadside.radio.write(receive_frame(virtual_address(2), packet + b" back", -40))
    wait_until(lambda: packet in [one.payload for one in roadside.radio.transmitted])
    assert wait_until(lambda: heard) == [packet + b" back"]


def test_the_time_without_a_radio_is_stored_as_an_outage(roadside):
    def outages():
        return [(one.cause, one.until < 1e12) for one in stored_outages(roadside.sink.database)]

    roadside.start().radio.unplug()
    wait_until(lambda: outages() == [("port", False)])
    roadside.radio.plug()
    wait_until(lambda: outages() == [("port", True)])
