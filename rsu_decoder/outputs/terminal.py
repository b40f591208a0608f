"""Records as lines of text or JSON, and the output that prints them."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Literal

from node_firmware import wire
from rsu_decoder.common.background_writer import BackgroundWriter
from rsu_decoder.common.clock import local_time
from rsu_decoder.common.words import printable
from rsu_decoder.network.network import Network
from rsu_decoder.network.payloads import TEMPERATURE
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.pipeline.record import Record, is_misfit
from rsu_decoder.pipeline.report import Report

Style = Literal["text", "json"]

_PATIENCE_S = 0.1  # for a batch: slows a burst to a slow reader, but never below a radio's rate


def for_stdout(text: str) -> str:
    """With plain arrows where the encoding has no others."""
    has_arrows = "→".encode(sys.stdout.encoding or "utf-8", "ignore")
    return text if has_arrows else text.replace("→", "->")


def render(records: Iterable[Record], network: Network, style: Style) -> str:
    if style == "json":
        # One call is much quicker than many. No string can hold the seam: its quotes are escaped.
        objects = json.dumps([record.to_json() for record in records], check_circular=False)[1:-1]
        return objects and objects.replace('}, {"time"', '}\n{"time"') + "\n"
    return for_stdout("".join(record_line(record, network) + "\n" for record in records))


class ConsoleOutput(Listener):
    """A simulation waits for a slow reader. A daemon drops lines rather than hold up records."""

    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        self._style: Style = context.outputs.console or "text"
        self._writer = None
        if context.role != "simulation":
            # Past sys.stdout, whose lock a stuck thread would hold when Python exits.
            file = open(sys.stdout.fileno(), "wb", buffering=0, closefd=False)  # noqa: SIM115
            self._writer = BackgroundWriter(
                file, lambda lost: context.health.count({"console": lost.count(b"\n")})
            )

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        text = render(records, self.context.network, self._style)
        if text and self._writer:
            self._writer.put(text.encode(sys.stdout.encoding, "backslashreplace"), _PATIENCE_S)
        elif text:
            print(text, end="", flush=True)
        self.on_tick()

    def on_tick(self) -> None:
        """Raises once the reader has left for good, as `head` does."""
        if self._writer and isinstance(self._writer.error, BrokenPipeError):
            raise self._writer.error

    def close(self) -> None:
        if self._writer:
            self._writer.close()


_SEAL_WORDS = {"bad": "BAD SEAL", "replay": "REPLAY"}


def record_line(record: Record, network: Network) -> str:
    """Safe for a terminal. A proved path with a good seal carries no remark."""
    parts = [
        "" if record.time is None else local_time(record.time),
        route_text(record, network),
        f"at {record.rsu}" if record.rsu else "",
        reading_text(record, network),
        "" if record.rssi_dbm is None else f"{record.rssi_dbm} dBm",
        f"[{text}]" if (text := remarks(record, network)) else "",
    ]
    return printable("  ".join(filter(None, parts)))


def route_text(record: Record, network: Network) -> str:
    """With no path, a ? stands for each relay."""
    if record.path:
        return network.spell(record.path)
    unknown = ["?"] * (record.hops - 1)
    return " → ".join([network.name(record.source), *unknown, network.name(wire.RSU)])


def reading_text(record: Record, network: Network) -> str:
    """The values where there are any, and else the payload. A reading in text shows as both."""
    if not record.values:
        return payload_text(record.payload)
    fields = network.payloads.fields(record.source, record.payload)
    values = values_text(record, network)
    return f"{payload_text(record.payload)}  {values}" if fields[0] is TEMPERATURE else values


def values_text(record: Record, network: Network) -> str:
    """Such as "air 21.5 °C, supply 3.3 V"."""
    units = {one.name: one.unit for one in network.payloads.fields(record.source, record.payload)}
    values = (record.values or {}).items()
    return ", ".join(f"{name} {value} {units.get(name, '')}".rstrip() for name, value in values)


def payload_text(payload: bytes) -> str:
    """Text in quotes, anything else in hexadecimal."""
    try:
        text = payload.decode()
    except UnicodeDecodeError:
        text = "\0"
    if text.rstrip("\r\n").isprintable():
        return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'
    return "0x" + payload.hex()


def remarks(record: Record, network: Network) -> str:
    status: str = "" if record.status == "unique" else record.status
    if record.candidates:
        status += ": " + " or ".join(map(network.spell, record.candidates))
    repeat = "duplicate" if record.duplicate else ""
    misfit = "its payload fits no layout" if is_misfit(record, network) else ""
    seal = _SEAL_WORDS.get(record.seal or "", repeat)
    return "; ".join(filter(None, (seal, status, record.detail, misfit)))
