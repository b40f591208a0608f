"""A simulation's summary, as people read it."""

from typing import Any

from rsu_decoder.common.words import count, printable
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import for_stdout

_INTERPRETERS = {"micropython": "MicroPython", "cpython": "CPython"}
_CUT_OFF = {"beyond_max_hops": "beyond max_hops", "no_two_way_route": "no two-way route"}
_CHANNELS = {
    "capture": "shared channel",
    "harsh": "shared channel on which overlapping frames are both lost",
    "ideal": "ideal channel with no collisions",
}
_TRANSMITS = {
    "raises": "a failed send raises",
    "counters": "a failed send shows in EA and EC",
    "silent": "a failed send leaves no sign",
}
_PARTS = {
    "processing": "in nodes",
    "frames": "on air",
    "backoff_and_retries": "backing off and retrying",
    "waiting": "waiting",
    "serial_line": "on the serial line",
    "adapter": "in its adapter",
}
_MAX_NAMED, _MAX_ROWS = 20, 5  # the summary's file has them all


def _share(part: int, whole: int) -> str:
    # Rounded down, so that one miss never reads as 100%.
    percent = f" ({10000 * part // whole / 100:.2f}%)" if whole else ""
    return f"{part:,} of {whole:,}{percent}"


def _listing(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def _radio(channel: str, transmit: str, eagain: bool) -> str:
    return f"{_CHANNELS[channel]}; {_TRANSMITS[transmit]}{'; EAGAIN while one is queued' * eagain}"


def _latency_rows(summary: dict[str, Any]) -> dict[str, str]:
    times, parts = summary["latency_ms"], summary["latency_parts_ms"]
    return {
        "latency (modelled)": f"median {times['median']:,.1f} ms, 99th percentile "
        f"{times['p99']:,.1f} ms; the air alone needs {times['air_floor']:,.1f} ms",
        "  of the median": ", ".join(f"{ms:,.1f} {_PARTS[name]}" for name, ms in parts.items()),
    }


def _leaf_rows(summary: dict[str, Any], network: Network) -> dict[str, str]:
    """The leaves whose batteries would last the shortest."""
    days = summary["battery_days"]
    return {
        f"leaf {network.name(leaf)}": f"awake {summary['awake_share'][leaf]:.2%} of the time; "
        f"its battery would last {days[leaf]:,.0f} days (modelled)"
        for leaf in sorted(days, key=days.get)[:_MAX_ROWS]
    }


def _error_rows(summary: dict[str, Any], network: Network) -> dict[str, str]:
    return {
        f"error {number}": for_stdout(
            error["file"]
            + f", line {error['line']}" * bool(error["line"])
            + f": {printable(error['error'])} "
            f"({count(error['count'], 'time')}, on {_nodes(error['nodes'], network)})"
        )
        for number, error in enumerate(summary["errors"][:_MAX_ROWS], 1)
    }


def _nodes(nodes: list[int], network: Network) -> str:
    more = f" and {len(nodes) - _MAX_NAMED} more" * (len(nodes) > _MAX_NAMED)
    named = ", ".join(map(network.name, nodes[:_MAX_NAMED]))
    return f"node{'s' * (len(nodes) > 1)} {named}{more}"


def summary_text(summary: dict[str, Any], network: Network) -> str:
    def delivered(group: str) -> str:
        return _share(summary[f"delivered{group}"], summary[f"sent{group}"])

    rows = {
        "firmware": f"ran in {_INTERPRETERS[summary['interpreter']]} on virtual radios, "
        f"for {summary['virtual_s']:,.0f} s of virtual time",
        "radio": _radio(**summary["radio"]),
        "delivered": delivered(""),
        "  why none": summary["why_none"],
    }
    if summary["sent_routable"] != summary["sent"]:
        rows["  with a route"] = delivered("_routable")
    if summary["sent_after_off"]:
        rows["  after switch-off"] = delivered("_after_off")
    rows["  by RSU"] = ", ".join(
        f"{n:,} at {rsu}" for rsu, n in summary["delivered_by_rsu"].items()
    )
    for cause, title in _CUT_OFF.items():
        if summary[cause]:
            sent = count(summary[f"sent_{cause}"], "packet")
            rows[title] = f"{sent}, from {_nodes(summary[cause], network)}"
    rows["lost"] = _listing(summary["lost"])
    worst = list(summary["lost_at"].items())[:3]
    rows["  most at"] = ", ".join(f"{network.name(node)} ({n:,})" for node, n in worst)
    if summary["delivered"]:
        rows |= _latency_rows(summary)
    rows["paths recovered"] = (
        f"{_share(summary['recovered'], summary['records'])}, {summary['wrong']:,} wrong"
        + ", among honest packets" * bool(summary["tampered"])
    )
    rows["statuses"] = _listing(summary["statuses"])
    if summary["duplicates"]:
        rows["duplicates"] = f"{summary['duplicates']:,}"
    if summary["looped"]:
        rows["looped"] = _share(summary["looped"], summary["records"])
    for node, attack in summary["attackers"].items():
        rows[f"attacker {network.name(node)}"] = (
            f"{attack['kind']} on {attack['attacked']:,} of {count(attack['relayed'], 'packet')}; "
            f"blame {'names' if attack['named'] else 'does not name'} it"
        )
    if summary["tampered"] or summary["honest_flagged"]:
        rows["tampered, flagged"] = _share(summary["tampered_flagged"], summary["tampered"])
        if unflagged := summary["tampered"] - summary["tampered_flagged"]:
            rows["  not flagged"] = (
                f"{unflagged:,}: {summary['tampered_wrong']:,} with a false path, "
                f"{summary['tampered_unrecovered']:,} with none"
            )
        rows["honest, flagged"] = _share(summary["honest_flagged"], summary["records"])
    if summary["control_frames"]:
        rows["control traffic"] = (
            f"{summary['control_frames']:,} beacons in {summary['control_bytes']:,} bytes and "
            f"{count(summary['other_frames'], 'other frame')}, beside "
            f"{summary['data_frames']:,} data frames in {summary['data_bytes']:,}"
        )
        busiest = list(summary["relayed"].items())[:3]
        rows["busiest relays"] = ", ".join(f"{network.name(n)} ({c:,})" for n, c in busiest)
    rows["nodes counted"] = _listing(summary["node_counters"])
    rows |= _leaf_rows(summary, network) | _error_rows(summary, network)
    for number, finding in enumerate(summary["findings"][:_MAX_ROWS], 1):
        rows[f"finding {number}"] = for_stdout(finding["text"])
    width = max(map(len, rows))
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows.items() if text)
