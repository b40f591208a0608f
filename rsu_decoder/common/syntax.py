"""Parses Python safely beside other threads.

Python 3.11's ast.parse raises SystemError if another parse runs in the middle of it, and NumPy
parses too. Only the garbage collector can give another thread a turn there, so it is paused.
"""

import ast
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()


def parse(source: str | bytes) -> ast.Module:
    with _uninterrupted():
        return ast.parse(source)


def parse_expression(source: str) -> ast.Expression:
    with _uninterrupted():
        return ast.parse(source, mode="eval")


def literal(text: str) -> Any:
    return ast.literal_eval(parse_expression(text.strip()))


@contextmanager
def _uninterrupted() -> Iterator[None]:
    with _lock:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()
