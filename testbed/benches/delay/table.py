"""The bench's rows, as people read them."""

from collections.abc import Callable

from testbed.benches.delay.report import Row, label, unit_of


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
