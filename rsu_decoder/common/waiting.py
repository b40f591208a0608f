"""Long waits that Ctrl-C always ends.

Python acts on a signal only while the main thread runs. One that lands just before a blocking call,
or in another thread, does not end that call; on Windows none ends the wait for a lock. So the main
thread waits in slices.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")

_SLICE_S = 1.0


def wait_in_slices(attempt: Callable[[float], _T | None]) -> _T:
    """The first true result of `attempt`, which blocks for at most the seconds it is given."""
    while not (result := attempt(_SLICE_S)):
        pass
    return result


def wait_until_interrupted() -> None:
    wait_in_slices(threading.Event().wait)
