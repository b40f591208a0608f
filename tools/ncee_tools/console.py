"""What commands share in talking to people: argument types, tables and progress."""

import argparse
import json
import math
import re
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress

_MAX_VALUES = 64


def whole(low: int, high: int) -> Callable[[str], int]:
    """An argparse type: an integer from `low` to `high`."""

    def parse(text: str) -> int:
        try:
            if low <= int(text) <= high:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")

    return parse


def number(low: float, high: float) -> Callable[[str], float]:
    """An argparse type: a number from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {low:g} to {high:g}")
        return value

    return parse


def words(text: str) -> list[str]:
    """An argparse type: different values, with commas or spaces between them."""
    values = text.replace(",", " ").split()
    if not 0 < len(values) <= _MAX_VALUES:
        raise argparse.ArgumentTypeError(f"give 1 to {_MAX_VALUES} values, with commas between")
    return list(dict.fromkeys(values))


def whole_numbers(low: int, high: int) -> Callable[[str], list[int]]:
    return lambda text: sorted(set(map(whole(low, high), words(text))))


def names(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        for word in words(text.lower()):
            if word not in known:
                raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(known)}")
        return words(text.lower())

    return parse


def algorithms(known: Collection[str]) -> Callable[[str], list[str]]:
    """Like `names`, and any may be a user's own. Its path may hold spaces and capitals."""
    from rsu_decoder.recovery.user_algorithm import SPELLING, is_user_algorithm

    def parse(text: str) -> list[str]:
        found = []
        for part in filter(None, map(str.strip, text.split(","))):
            found += [part] if is_user_algorithm(part) else names([*known, SPELLING])(part)
        return found or words(text)

    return parse


def checked(check: Callable[[str], Any]) -> Callable[[str], Any]:
    """An argparse type, from the check of a setting."""

    def parse(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


seed = whole(0, 2**63 - 1)


def add_speed_flag(parser: argparse.ArgumentParser) -> None:
    from rsu_decoder.schemes.delay_model import SPEED

    parser.add_argument(
        "--speed",
        type=number(0.1, 100_000),
        default=SPEED,
        metavar="N",
        help=f"a radio's wasm32 instructions a µs, as 'ncee doctor' prints it (default: {SPEED:g})",
    )


def print_json(rows: Iterable[Mapping[str, Any]]) -> None:
    for row in rows:
        print(json.dumps(row))


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> None:
    """Aligned columns; the first `left` of them hold text and the rest figures."""
    lines = [list(heads), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  ".join(cells).rstrip())


@contextmanager
def progress() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere one line per stage."""
    from tqdm import tqdm

    bar: Any = None
    current = None

    def report(stage: str, done: int, total: int) -> None:
        nonlocal bar, current
        if stage != current:
            current = stage
            if bar is not None:
                bar.close()
            form = None if total else "{desc}"
            bar = tqdm(desc=stage, total=total or None, leave=False, disable=None, bar_format=form)
            if bar.disable:
                print(stage, file=sys.stderr)
        bar.update(done - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


_UNIT_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def moment(text: str) -> float:
    """An argparse type, giving Unix time. A date with no zone is local."""
    word = text.strip()
    if (ago := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([a-z]+)", word.lower())) and ago[2] in _UNIT_S:
        return time.time() - float(ago[1]) * _UNIT_S[ago[2]]
    if re.fullmatch(r"\d{9,11}(\.\d+)?", word):
        return float(word)
    try:
        if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", word):
            word = f"{datetime.now().date()} {word.zfill(5 if len(word) < 6 else 8)}"
        # Python 3.10 does not read Z.
        return datetime.fromisoformat(word.upper().replace("Z", "+00:00")).timestamp()
    except (ValueError, OverflowError, OSError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time; write 90m, 2h or 7d for so long ago, 14:30, or "
            "2026-03-01T14:30"
        ) from None


def add_period_flags(add: Callable[..., object]) -> None:
    add("--since", type=moment, metavar="TIME", help="2h (ago), 14:30, or 2026-03-01T14:30")
    add("--until", type=moment, metavar="TIME")


def check_period(args: argparse.Namespace) -> None:
    if None not in (args.since, args.until) and args.since >= args.until:
        raise InputError("--since is not before --until; swap them")
