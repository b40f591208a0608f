"""The processes that these benches start: a daemon on a pty, and a broker."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from rsu_decoder.common.errors import InputError, NceeError
from rsu_decoder.common.worker import Worker
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_connection import Connection, Dialer
from testbed.virtual_xbee.uart import Uart

_START_S = 30.0


@contextmanager
def daemon_on_pty(
    network: Network, ncee: Sequence[str], *flags: str
) -> Iterator[tuple["subprocess.Popen[bytes]", Uart]]:
    """A real `ncee rsu` with its map, once it reads. `ncee` is the command that starts it."""
    with (
        tempfile.TemporaryFile() as log,
        closing(Uart(lambda: None, network.settings.radio.baud)) as uart,
    ):
        command = [*ncee, "rsu", os.fspath(network.folder), "--port", uart.port, "--web", "0"]
        with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, stderr=log) as daemon:
            try:
                if not uart.read(_START_S):  # its first query
                    log.seek(0)
                    raise NceeError(f"the daemon did not start: {log.read().decode().strip()}")
                yield daemon, uart
            finally:
                daemon.terminate()


def resident_mb(pid: int) -> float:
    statm = Path(f"/proc/{pid}/statm")
    if statm.exists():
        size = int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    else:
        size = 1024 * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)]))
    return round(size / 1e6, 1)


def with_connection(dialer: Dialer, use: Callable[[Connection], object]) -> None:
    """A connection needs a worker to drive it."""

    def work(worker: Worker) -> None:
        with closing(dialer.connect(worker)) as connection:
            use(connection)

    worker = Worker("bench", work)
    worker.join()
    worker.check()


@contextmanager
def mosquitto(network: Network) -> Iterator[Broker]:
    folders = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    program = shutil.which("mosquitto", path=folders)
    if not program:
        raise InputError("this bench needs Mosquitto; install it, as with 'apt install mosquitto'")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = Address(*spare.getsockname())
    config = network.folder / "mosquitto.conf"
    config.write_text(
        f"user {getpass.getuser()}\nlistener {address.port} {address.host}\nallow_anonymous true\n"
        "max_queued_messages 0\nset_tcp_nodelay true\n"
    )
    with subprocess.Popen([program, "-c", config], stderr=subprocess.PIPE) as broker:
        try:
            if not any(line.endswith(b" running\n") for line in broker.stderr or ()):
                raise NceeError("Mosquitto did not start; the bench needs version 2 or later")
            yield Broker(address, tls=False)
        finally:
            broker.kill()
