"""One row of figures for each contender, and those rows as a table for people."""

from collections.abc import Callable
from statistics import fmean

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import BACKOFF_EXPONENT
from rsu_decoder.schemes.delay_model import BYTE_US, SPEED, added_us
from testbed import air
from testbed.benches.delay.contenders import contenders
from testbed.benches.delay.samples import Samples, summarise
from testbed.benches.results import Row
from testbed.guest.stopwatch import PAYLOAD

_TIMES = ("embed_us", "embed_instructions", "step_us", "step_instructions", "hop_us")
_MEDIANS_ONLY = (
    "embed_alloc_bytes", "step_alloc_bytes",
    "source_us", "source_instructions", "relay_us", "relay_instructions",
)  # fmt: skip


def rows(network: Network, target: str, samples: Samples, speed: float = SPEED) -> list[Row]:
    found = []
    for contender in contenders(network):
        values = samples.values.get(contender)
        if not values:
            continue
        hops = round(max(values.get("hops", [network.settings.max_hops])))
        sizes = contender.field_bytes(network)[:hops]
        row: Row = contender.names | {
            "target": target,
            "nodes": network.settings.nodes,
            "hops": hops,
            "field_bytes": fmean(sizes),
            "rounds": max(map(len, values.values())),
        }
        for name in filter(values.get, _TIMES):
            median, p99, low, high = (round(value, 3) for value in summarise(values[name]))
            row |= {name: median, f"{name}_p99": p99, f"{name}_low": low, f"{name}_high": high}
        for name in filter(values.get, _MEDIANS_ONLY):
            row[name] = round(summarise(values[name]).median, 3)
        if "probes" in values:
            row["probes"], row["lost"] = int(sum(values["probes"])), int(sum(values["lost"]))
        if "error" in values:
            row["packets"], row["errors"] = len(values["error"]), int(sum(values["error"]))
        if "probes" not in values and "step_us" in row:
            before_field = wire.payload_at(wire.SEALS.index(contender.seal)) + len(PAYLOAD)
            row["modelled_air_us"] = _air_us(network, before_field + fmean(sizes))
        if "embed_us" in row and (whole_us := whole_hop_us(row)):
            row["embed_share_of_hop"] = round(row["embed_us"] / whole_us, 7)
        if "wait_instructions" in values:
            row["wait_instructions"] = round(fmean(values["wait_instructions"]))
        found.append(row)
    for plain in (row for row in found if row["scheme"] == "none" and "step_instructions" in row):
        for row in found:
            row |= _modelled(network, row, plain["step_instructions"], speed)
    return found


def _air_us(network: Network, packet_bytes: float) -> float:
    """A hop on a quiet channel, with the mean back-off and the acknowledgement."""
    empty_us = air.hop_us(0, network.settings.radio.encrypt, BACKOFF_EXPONENT)
    return empty_us + BYTE_US * packet_bytes


def _modelled(network: Network, row: Row, plain_instructions: float, speed: float) -> Row:
    added_bytes = wire.TAG_BYTES * wire.SEALS.index(row["seal"]) + row["field_bytes"]
    air_us = _air_us(network, wire.HEADER_BYTES + len(PAYLOAD) + added_bytes)
    busy = row["wait_instructions"] + row["step_instructions"]
    return {
        "speed": speed,
        "added_us": added_us(row["step_instructions"] - plain_instructions, added_bytes, speed),
        "modelled_hop_us": round(busy / speed + air_us, 1),
    }


def whole_hop_us(row: Row) -> float | None:
    """As probes found it, or else the relay's step and the modelled time on air."""
    if "modelled_air_us" in row:
        return float(row["step_us"] + row["modelled_air_us"])
    return row.get("hop_us")


def unit_of(found: list[Row]) -> str:
    return "instructions" if any("embed_instructions" in row for row in found) else "us"


def label(row: Row) -> str:
    if row["scheme"] == "bloom":
        return f"Bloom k={row['hashes']}, {row['variant']}"
    if row["scheme"] == "ncee":
        return "NCEE" if row["seal"] == "off" else f"NCEE with {row['seal']} seal"
    return "no provenance" if row["scheme"] == "none" else str(row["scheme"])


def table(rows: list[Row]) -> tuple[list[str], list[list[str]]]:
    """Heads and cells. A column is left out when this target does not measure it."""
    unit = unit_of(rows)
    embed, step = f"embed_{unit}", f"step_{unit}"
    shown, form = ("µs", "{:.2f}") if unit == "us" else ("instr.", "{:,.0f}")
    named = {label(row): row for row in rows}
    ncee, plain = named.get("NCEE", {}), named.get("no provenance", {})

    def interval(row: Row, name: str, form: str) -> str:
        return f"{form} to {form}".format(row[f"{name}_low"], row[f"{name}_high"])

    columns: dict[str, Callable[[Row], str]] = {
        "scheme": label,
        "field B": lambda row: f"{row['field_bytes']:.3g}",
        f"embed {shown}": lambda row: form.format(row[embed]),
        "95% CI": lambda row: interval(row, embed, form),
        "p99": lambda row: form.format(row[f"{embed}_p99"]),
        "× NCEE": lambda row: f"{row[embed] / ncee[embed]:.1f}",
        "alloc B": lambda row: f"{row['embed_alloc_bytes']:.0f}",
        f"step {shown}": lambda row: form.format(row[step]),
        f"source {shown}": lambda row: form.format(row[f"source_{unit}"]),
        f"relay {shown}": lambda row: form.format(row[f"relay_{unit}"]),
        "× none": lambda row: f"{row[step] / plain[step]:.2f}",
        "added µs (modelled)": lambda row: f"{row['added_us']:,.0f}",
        "hop µs (modelled)": lambda row: f"{row['modelled_hop_us']:,.0f}",
        "hop µs": lambda row: f"{row['hop_us']:.0f}",
        "hop 95% CI": lambda row: interval(row, "hop_us", "{:.0f}"),
        "of a hop": lambda row: f"{row['embed_share_of_hop']:.3%}",
        "lost": lambda row: f"{row['lost']}/{row['probes']}",
        "errors": lambda row: f"{row['errors']}/{row['packets']}",
    }
    cells = {head: [_cell(show, row) for row in rows] for head, show in columns.items()}
    kept = {head: column for head, column in cells.items() if set(column) != {"-"}}
    return list(kept), [list(line) for line in zip(*kept.values(), strict=True)]


def _cell(show: Callable[[Row], str], row: Row) -> str:
    try:
        return show(row)
    except (KeyError, ZeroDivisionError):
        return "-"
