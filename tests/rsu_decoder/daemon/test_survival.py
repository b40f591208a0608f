"""What stalls or kills digi-xbee's reader, and what users of these radios report."""

import errno
import fcntl
import logging
import os
import socket
import sys
import termios
import threading
import time
from contextlib import ExitStack, closing

import pytest
import serial
from polling import wait_until
from roadside import (
    roadside_fixture,  # noqa: F401
    small_folder,
)

from node_firmware import wire
from rsu_decoder.common.health import Health
from rsu_decoder.daemon import conversation, daemon, intake, port_reader
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.serial_api import port, reconnecting_port
from rsu_decoder.serial_api.frames import Received
from rsu_decoder.store.query import Filter, stored_records
from testbed.air import virtual_address
from testbed.traffic import Traffic
from testbed.virtual_xbee.api_frames import frame, receive_frame
from testbed.virtual_xbee.rsu import rsu_on_pty
from testbed.virtual_xbee.uart import Uart

TIOCGEXCL = 0x80045440


@pytest.fixture
def packets(roadside):
    traffic = Traffic(roadside.network)
    return lambda count: list(traffic.at_random(count))


def carries_on(roadside, packets, count=5):
    sent = packets(count)
    roadside.radio.hear(sent)
    return roadside.expect(sent)


def set_mode(radio, mode):
    radio.api_mode = radio.answers["AP"] = mode


@pytest.mark.parametrize("mode", [1, 2])
@pytest.mark.parametrize(
    "trouble",
    [
        pytest.param(b"\x7e", id="stray start byte"),
        pytest.param(b"\x7e\x01\xf0\x80\x00\x13", id="truncated frame"),
        pytest.param(b"\x7e\x00\x00\xff", id="empty frame"),
        pytest.param(receive_frame(b"\1" * 8, b"", -40), id="empty payload"),
        pytest.param(b"\x7e\x00\x02\x8a\x06\x00", id="bad checksum"),
        pytest.param(frame(b"\x80\x01", escaped=False), id="malformed frame"),
        pytest.param(b"\r\nlogin: \r\nGecko Bootloader v1.8.1\r\nBL > ", id="a prompt"),
    ],
)
def test_trouble_on_the_line_costs_no_packet_and_is_counted(roadside, packets, trouble, mode):
    set_mode(roadside.radio, mode)
    roadside.start().radio.write(trouble)
    carries_on(roadside, packets)
    counts = roadside.health.counts
    assert counts["noise_bytes"] + counts["foreign"] + counts["unreadable"] > 0


def test_the_virtual_radio_passes_the_check(roadside, packets, caplog):
    with rsu_on_pty(roadside.network) as radio:
        roadside.start(radio.port)
        assert radio.wait_for_host(60)
        for one in (sent := packets(5)):
            radio.hear(virtual_address(one.path[-2]), one.packet, -60)
        assert {record.rssi_dbm for record in roadside.expect(sent)} == {-60}
        roadside.stop()
    assert "set wrong" not in caplog.text


def test_thousands_of_senders_of_both_widths_leave_nothing_behind(roadside, packets):
    sent = packets(2000)
    senders = [(n % 2 << 56 | n).to_bytes(8, "big") for n in range(len(sent))]
    frames = (receive_frame(a, one.packet, -40) for a, one in zip(senders, sent, strict=True))
    roadside.start().radio.write(*frames)
    assert {record.last_relay for record in roadside.expect(sent)} == {None}
    assert set(roadside.health.counts.values()) == {0}


def test_a_pause_inside_a_frame_loses_nothing(roadside, packets):
    (one,) = packets(1)
    roadside.start().radio.answers.clear()
    wait_until(lambda: roadside.radio.transmitted)
    roadside.radio.write(one.frame()[:9])
    time.sleep(0.2)  # long enough for the line to count as quiet
    roadside.radio.write(one.frame()[9:])
    roadside.expect([one])


def test_unplugged_it_backs_off_says_so_once_and_returns(roadside, packets, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    tries, reopen = [], reconnecting_port.ReconnectingPort.reopen
    monkeypatch.setattr(port_reader, "RETRY_S", (0.01, 0.08))
    monkeypatch.setattr(
        reconnecting_port.ReconnectingPort,
        "reopen",
        lambda *args: (tries.append(time.monotonic()), reopen(*args)),
    )
    carries_on(roadside.start(), packets)
    roadside.radio.unplug()
    wait_until(lambda: len(tries) > 4)
    assert tries[4] - tries[3] >= 0.07
    assert "there is no port" in roadside.health.problems["port"]
    assert caplog.text.count("there is no port") == 1
    roadside.radio.plug()
    carries_on(roadside, packets)
    assert "port" not in roadside.health.problems
    assert roadside.health.counts["port"] == 1


@pytest.mark.parametrize("known_by", ["stable name", "serial number"])
def test_replugged_under_a_new_name(roadside, packets, tmp_path, monkeypatch, known_by):
    radio, by_id = roadside.radio, tmp_path / "by-id"
    by_id.mkdir()
    monkeypatch.setattr(port, "STABLE_NAMES", by_id)
    number = "A1" if known_by == "serial number" else None
    monkeypatch.setattr(
        reconnecting_port, "candidate_ports", lambda: [port.Candidate(radio.port, "FT231X", number)]
    )

    def name_it():
        if known_by == "stable name":
            (by_id / "usb-FTDI").unlink(missing_ok=True)
            (by_id / "usb-FTDI").symlink_to(radio.port)

    name_it()
    carries_on(roadside.start(), packets)
    radio.unplug()
    radio.port = str(tmp_path / "ttyUSB1")
    name_it()
    radio.plug()
    carries_on(roadside, packets)


def test_a_reset_into_another_mode_and_channel_is_noticed(roadside, packets):
    carries_on(roadside.start(), packets)
    set_mode(roadside.radio, 1)
    roadside.radio.answers["CH"] = 20
    roadside.radio.write(frame(b"\x8a\x00", escaped=False))
    wait_until(lambda: "CH (channel) is 0x14" in roadside.health.problems.get("radio", ""))
    carries_on(roadside, packets, 50)
    assert roadside.health.counts["reset"] == 1


def test_a_held_port_is_refused_at_the_start_and_awaited_later(roadside, packets):
    with port.open_port(roadside.radio.port, 115200), pytest.raises(port.PortBusyError):
        roadside.start()
    roadside.stop()
    radio = roadside.start().radio
    radio.unplug()
    name, radio.port = radio.port, radio.port + ".new"
    radio.plug()
    with port.open_port(radio.port, 115200):
        os.rename(radio.port, name)
        radio.port = name
        wait_until(lambda: "is busy" in roadside.health.problems.get("port", ""))
    carries_on(roadside, packets)


def test_a_read_that_another_program_robs_is_survived(roadside, packets, monkeypatch, caplog):
    robbed = serial.SerialException("device reports readiness to read but returned no data")
    errors, read = [robbed, OSError(errno.EIO, "I/O error")], serial.Serial.read

    def flaky(self, size):
        if errors:
            raise errors.pop()
        return read(self, size)

    monkeypatch.setattr(serial.Serial, "read", flaky)
    carries_on(roadside.start(), packets)
    assert "another program reads it" in caplog.text


def test_a_device_that_fails_as_it_is_set_up_is_tried_again(roadside, packets, monkeypatch):
    def leaving(*_):
        raise termios.error(errno.EIO, "Input/output error")

    roadside.start().radio.unplug()
    with monkeypatch.context() as patch:
        patch.setattr(serial.Serial, "open", leaving)
        roadside.radio.plug()
        wait_until(lambda: "cannot set" in roadside.health.problems.get("port", ""))
    carries_on(roadside, packets)


def test_a_mute_radio_is_reported_and_still_heard(roadside, packets):
    roadside.radio.answers.clear()
    roadside.start()
    wait_until(
        lambda: "not a node's, it needs API mode" in roadside.health.problems.get("radio", "")
    )
    carries_on(roadside, packets)
    wait_until(lambda: not roadside.health.problems)
    assert wait_until(lambda: roadside.radio.transmitted)[0].payload.startswith(b"\x3d")


def test_a_port_that_takes_no_bytes_is_still_read(roadside, packets, monkeypatch):
    monkeypatch.setattr(conversation.Conversation, "due", lambda *_: bytes(20_000))
    with closing(Uart(lambda: None, 115200)) as deaf:
        roadside.start(deaf.port)
        for one in packets(8):
            deaf.write(one.frame())
            roadside.expect([one])
        roadside.stop()


def test_a_radio_that_hangs_is_reopened(roadside, packets, monkeypatch, caplog):
    monkeypatch.setattr(conversation, "CHECK_S", 0.05)
    roadside.start()
    wait_until(lambda: roadside.radio.transmitted)
    roadside.radio.answers.clear()
    wait_until(lambda: "stopped answering" in caplog.text)
    carries_on(roadside, packets)


def test_a_socket_url_that_hangs_up_is_dialled_again(roadside, packets):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        roadside.start(f"socket://127.0.0.1:{server.getsockname()[1]}")
        for _ in range(2):
            with server.accept()[0] as line:
                sent = packets(300)
                line.sendall(b"".join(one.frame() for one in sent))
                roadside.expect(sent)
        roadside.stop()


def test_a_stuck_consumer_stops_no_reading_and_each_drop_is_counted(
    roadside, packets, monkeypatch, caplog
):
    monkeypatch.setattr(port_reader, "MAX_INBOX", 100)
    is_free = threading.Event()
    roadside.start(on_record=lambda record: (roadside.records.append(record), is_free.wait()))
    try:
        carries_on(roadside, packets, 1)
        roadside.radio.hear(sent := packets(500))
        wait_until(lambda: roadside.health.counts["backlog"] == 400)
    finally:
        is_free.set()
    roadside.expect(sent[:100])
    roadside.stop()
    assert caplog.text.count("dropped packets") <= 2
    assert "400 in all" in caplog.text


def test_a_burst_faster_than_any_radio_is_paced_and_whole(roadside, packets, monkeypatch):
    monkeypatch.setattr(port_reader, "BACKLOG", 20)
    monkeypatch.setattr(port_reader, "MAX_INBOX", 400)
    monkeypatch.setattr(intake, "BATCH", 20)
    roadside.start(on_record=lambda record: (roadside.records.append(record), time.sleep(2e-4)))
    carries_on(roadside, packets, 800)


def test_a_stop_under_traffic_keeps_all_that_was_read(roadside, packets, tmp_path):
    sent = packets(3000)
    sender = threading.Thread(target=roadside.radio.hear, args=(sent,), daemon=True)
    with open(tmp_path / "capture", "wb", buffering=0) as capture:
        roadside.start(capture=capture)
        sender.start()
        wait_until(lambda: roadside.records)
        roadside.stop()
    shown, captured = roadside.records[:], (tmp_path / "capture").read_bytes()
    roadside.expect(sent[: len(shown)])
    assert list(stored_records(roadside.sink.database, Filter())) == shown
    assert sent[len(shown) - 1].frame() in captured
    assert not any(one.frame() in captured for one in sent[len(shown) :][:1])
    roadside.radio.unplug()
    sender.join()


def test_a_fault_in_the_decoder_costs_one_packet(roadside, packets, monkeypatch):
    sent, decode = packets(3), PacketDecoder.decode
    monkeypatch.setattr(
        PacketDecoder,
        "decode",
        lambda self, raw, *rest: 1 / 0 if raw == sent[1].packet else decode(self, raw, *rest),
    )
    roadside.start().radio.hear(sent)
    roadside.expect([sent[0], sent[2]])
    assert roadside.health.counts["decoder"] == 1


def test_a_bridge_that_stays_mute_is_dialled_again_and_again(roadside, packets, monkeypatch):
    monkeypatch.setattr(conversation, "CHECK_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as server, ExitStack() as lines:
        server.settimeout(30)
        roadside.start(f"socket://127.0.0.1:{server.getsockname()[1]}")
        line = [lines.enter_context(server.accept()[0]) for _ in range(3)][-1]
        assert "port" in roadside.health.problems
        line.sendall(b"".join(one.frame() for one in packets(1)))
        wait_until(lambda: "port" not in roadside.health.problems)
        roadside.stop()


def test_an_rfc_2217_server_that_never_answers_is_called_that():
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"rfc2217://127.0.0.1:{server.getsockname()[1]}?timeout=0.1"
        with pytest.raises(port.PortMissingError, match="timed out on RFC 2217"):
            port.open_port(url, 115200)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_a_plain_second_reader_is_shut_out_while_the_daemon_runs(roadside):
    with open(os.open(roadside.radio.port, os.O_RDONLY | os.O_NOCTTY), "rb") as other:

        def is_exclusive():
            return any(fcntl.ioctl(other, TIOCGEXCL, bytes(4)))

        roadside.start()
        assert is_exclusive()
        roadside.stop()
        assert not is_exclusive()


def test_a_stuck_thread_fails_the_health_check_and_starves_the_watchdog(
    roadside, packets, monkeypatch
):
    monkeypatch.setattr(daemon, "STUCK_S", 0.5)
    name, is_free = f"ncee-test-{os.getpid()}", threading.Event()
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "80000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)
        roadside.start(on_record=lambda _: is_free.wait())
        try:
            assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            roadside.radio.hear(packets(1))
            wait_until(lambda: "decoder thread is stuck" in str(roadside.health.problems))
            systemd.settimeout(0.3)
            with pytest.raises(TimeoutError):
                for _ in range(100):
                    systemd.recv(99)
        finally:
            is_free.set()
        systemd.settimeout(30)
        assert systemd.recv(99) == b"WATCHDOG=1"


def test_a_flood_of_garbage_waits_behind_packets_on_known_routes(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "MAX_DEFERRED", 50)
    network = small_folder(tmp_path, scheme="chain")
    traffic, health = Traffic(network), Health()
    known = [traffic.send((3, 2, 0)) for _ in range(2)]
    unseen = traffic.send((5, 4, 1, 0))
    garbage = [unseen.packet[:-2] + bytes((n, n)) for n in range(200)]
    taker = intake.Intake(network, "loop://", health)
    taker.reader.close()
    taker.reader.inbox.clear()
    for packet in (known[0].packet, *garbage, unseen.packet, known[1].packet):
        taker.reader.inbox.append((time.time() - 5, Received(packet, None)))
    records = []
    while taker.waiting:
        records += taker.take()
    good = {at: one.path for at, one in enumerate(records) if one.seal == "ok"}
    assert list(good.values()) == [(3, 2, 0), (3, 2, 0), (5, 4, 1, 0)]
    assert list(good)[1] < 20
    assert len(records) + health.counts["search"] == 203


def test_the_adapter_is_asked_for_low_latency_at_each_opening(roadside, packets, monkeypatch):
    requests = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: requests.append(on))
    roadside.start().radio.unplug()
    roadside.radio.plug()
    carries_on(roadside, packets)
    assert requests == [True, True]


def test_the_baud_rate_of_whichever_rsu_is_plugged_in_comes_from_the_folder(roadside, packets):
    radio = roadside.radio
    for number, baud in enumerate((460800, None, 921600)):
        address = bytes([number + 1] * 8)
        roadside.network = roadside.network.with_address(0, address).with_rsu_baud(address, baud)
    roadside.start()
    for radio.baud in (460800, 115200, 921600):
        radio.unplug()
        radio.transmitted.clear()
        radio.plug()
        wait_until(lambda: radio.transmitted and not roadside.health.problems)
        carries_on(roadside, packets)


def test_a_faster_rate_that_the_folder_lacks_is_found_from_the_noise(roadside, packets):
    radio = roadside.radio
    radio.unplug()
    radio.baud = 460800
    radio.plug()
    roadside.start()
    wait_until(lambda: radio.hear(packets(1)) or (radio.transmitted and roadside.records))


def test_a_node_that_asks_is_acknowledged_and_a_stop_goes_on_reading(roadside, monkeypatch):
    monkeypatch.setattr(conversation, "LAST_BEACON_S", 0.1)
    network, radio, address = roadside.network, roadside.radio, virtual_address(2)
    ask, ack = (wire.escape(network.tag, kind) for kind in (wire.ASK_FOR_ACKS, wire.ACK))
    roadside.start()
    wait_until(lambda: radio.transmitted)
    radio.write(receive_frame(address, ask, -40))
    stopper = threading.Thread(target=roadside.stop)
    stopper.start()
    wait_until(lambda: len(radio.transmitted) >= 3)  # a beacon, an answer, and the first goodbye
    radio.hear(late := [Traffic(network).send((3, 2, 0))])
    stopper.join()
    roadside.expect(late)
    assert ack + late[0].packet[3:10] in [one.payload for one in radio.transmitted]
