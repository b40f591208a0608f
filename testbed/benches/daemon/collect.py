"""A real `ncee collect` drains three RSUs' backlog from a Mosquitto of the bench's own."""

import json
import os
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

from rsu_decoder.collector.collector import collector_dialer
from rsu_decoder.collector.messages import MessageReader
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_connection import Connection, Dialer, Message
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.store.database import RECORDS_FILE
from rsu_decoder.store.store import Store
from testbed.benches.daemon.processes import mosquitto, resident_mb, with_connection
from testbed.topology.model import rsu_name
from testbed.traffic import Traffic

_RSUS = 3
_STEP = 1000
_PATIENCE_S, _SLOWEST_PER_S = 60.0, 100


def collect_row(
    network: Network, ncee: Sequence[str], records: int, seed: int, progress: Progress
) -> dict[str, Any]:
    """The collector stores, prints JSON and keeps its map. `ncee` is the command that starts it."""
    with mosquitto(network) as broker:
        topics = f"{network.settings.mqtt.topic}/#"
        with_connection(collector_dialer(network, broker), lambda link: link.subscribe(topics, 1))
        bare_rate = _publish(network, broker, records, seed, progress)
        flags = ["--mqtt", str(broker.address), "--json", "--web", "0"]
        command = [*ncee, "collect", os.fspath(network.folder), *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            limit = threading.Timer(_PATIENCE_S + records / _SLOWEST_PER_S, child.terminate)
            limit.start()
            try:
                row = _measure(child, records, progress)
            finally:
                limit.cancel()
                child.terminate()
    with closing(Store(network.folder / RECORDS_FILE, durable=True)) as store:
        return {"records": records, "stored": store.last_id(), **row, "bare_per_s": bare_rate}


def _measure(child: "subprocess.Popen[bytes]", records: int, progress: Progress) -> dict[str, Any]:
    assert child.stdout
    shown, memory, start = 0, {}, 0.0
    for shown, _ in enumerate(islice(child.stdout, records), 1):
        start = start or time.perf_counter()
        if shown in (records // 2, records):
            memory[shown] = resident_mb(child.pid)
        if shown % _STEP == 0:
            progress("running the collector", shown, records)
    return {
        "per_s": round(shown / (time.perf_counter() - start)),
        "mb_at_half": memory.get(records // 2),
        "mb_at_end": memory.get(records),
    }


def _publish(network: Network, broker: Broker, records: int, seed: int, progress: Progress) -> int:
    """Gives the rate at which this machine merely reads such messages: the yardstick."""
    messages, reader = _messages(network, records, seed), MessageReader(network)
    reading_s: list[float] = []

    def fill(connection: Connection) -> None:
        for done in range(0, records, _STEP):
            progress("filling the broker", done, records)
            batch = list(islice(messages, _STEP))
            for at in range(0, len(batch), window := connection.limits.in_flight):
                keys = set(map(connection.publish, batch[at : at + window]))
                connection.wait_for(partial(keys.issubset, connection.replies))
                connection.replies.clear()
            start = time.perf_counter()
            for topic, body, _ in batch:
                reader.read(topic, str(body).encode())
            reading_s.append(time.perf_counter() - start)

    with_connection(Dialer(network, broker, "bench"), fill)
    return round(records / sum(reading_s))


def _messages(network: Network, records: int, seed: int) -> Iterator[Message]:
    decoder = PacketDecoder(network)
    for index, sent in enumerate(Traffic(network, seed).at_random(records)):
        record = decoder.decode(sent.packet, time=time.time())
        assert record
        row, rsu = divmod(index, _RSUS)
        more = {"packet_hex": sent.packet.hex(), "row": row + 1, "sent": record.time}
        body = json.dumps({"rsu": rsu_name(rsu)} | record.to_json() | more)
        yield Message(
            f"{network.settings.mqtt.topic}/{rsu_name(rsu)}/records/{record.source}", body
        )
