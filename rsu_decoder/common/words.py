"""Numbers and names as people write them, and text that is safe for a terminal."""

import unicodedata
from itertools import groupby


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("sh") else "s")


def one_in(rate: float) -> str:
    return f"{rate:.0%}" if rate >= 0.1 else f"1 in {float(f'{1 / rate:.2g}'):,.0f}"


def series(values: list[int]) -> str:
    """With long runs shortened: "5, 10, 10, 15 (×4)"."""
    runs = [[str(value) for value in run] for _, run in groupby(values)]
    return ", ".join(f"{run[0]} (×{len(run)})" if run[3:] else ", ".join(run) for run in runs)


def fold_name(name: str) -> str:
    """Equal for names that differ only in letter case, spacing, or how an accent was typed."""
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).casefold())
    # Turkish has a dotted and a dotless i, which other keyboards type alike.
    return " ".join(folded.replace("i\u0307", "i").replace("\u0131", "i").split())


def printable(text: str) -> str:
    """`text` with control and format characters spelt out as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
