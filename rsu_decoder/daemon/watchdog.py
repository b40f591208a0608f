"""Tells systemd that the daemon lives, for as long as every one of its threads does.

The protocol is that of sd_notify(3).
"""

import os
import socket
from contextlib import suppress

from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker

_LOOK_S = 5.0


class SystemdWatchdog:
    """Without systemd it still logs a stuck thread, which cannot do so itself."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        limit_us, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
        self._is_watched = limit_us.isdecimal() and pid in (None, str(os.getpid()))
        self._pause_s = min(_LOOK_S, int(limit_us) / 4e6) if self._is_watched else _LOOK_S
        self._notify("READY=1")
        self._worker = Worker("watchdog", self._work)

    def close(self) -> None:
        self._worker.stop()
        self._notify("STOPPING=1")

    def _work(self, worker: Worker) -> None:
        while True:
            if self._is_watched and "thread" not in self._health.problems:
                self._notify("WATCHDOG=1")
            self._health.log()
            if not worker.sleep(max(self._pause_s, 0.01)):
                return

    def _notify(self, state: str) -> None:
        address = self._address
        if address.startswith(("/", "@")):
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
                line.setblocking(False)
                line.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
