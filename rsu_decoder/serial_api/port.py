"""Finds and opens serial ports, and says why one will not open."""

import errno
import os
from dataclasses import dataclass
from pathlib import Path

import serial
from serial.tools import list_ports

from rsu_decoder.common.errors import InputError, RadioError

STABLE_NAMES = Path("/dev/serial/by-id")
_FLUSHES = ("reset_input_buffer", "_reset_input_buffer")
_WRITE_TIMEOUT_S = 5.0  # a file-transfer block at the slowest usual rate takes about a second


class PortMissingError(RadioError):
    """Nothing is at that name or address."""


class PortBusyError(RadioError):
    """Another program holds the port."""


class PortPermissionError(RadioError):
    """This user may not open the port."""


@dataclass(frozen=True)
class Candidate:
    """A USB serial port. Any adapter can carry an XBee, so this may be something else."""

    device: str
    description: str
    serial_number: str | None = None


def candidate_ports() -> list[Candidate]:
    """Opens nothing."""
    ports = (port for port in list_ports.comports() if port.vid is not None)
    found = [Candidate(port.device, port.description, port.serial_number) for port in ports]
    return sorted(found, key=lambda candidate: candidate.device)


def stable_name(device: str) -> str | None:
    """The name that Linux keeps for this adapter when its device name changes."""
    target = os.path.realpath(device)
    links = sorted(STABLE_NAMES.glob("*"))
    return next((str(link) for link in links if os.path.realpath(link) == target), None)


def open_port(
    url: str,
    baud: int,
    *,
    timeout: float | None = 0.1,
    write_timeout: float = _WRITE_TIMEOUT_S,
    keep_input: bool = False,
) -> serial.Serial:
    """Open a device or a pyserial URL, for this process alone.

    pyserial discards the bytes that are waiting in a port as it opens it, unless `keep_input`.
    """
    try:
        port: serial.Serial = serial.serial_for_url(
            url, baud, timeout=timeout, exclusive=True, do_not_open=True
        )
        if not url.lower().startswith("rfc2217:"):  # which refuses one
            port.write_timeout = write_timeout
        skipped = _FLUSHES if keep_input else ()
        for name in skipped:
            setattr(port, name, lambda: None)
        port.open()
        for name in skipped:
            delattr(port, name)
    except ValueError as error:
        raise InputError(
            f"cannot use the port {url} ({error}); give a device, or a URL like socket://HOST:PORT"
        ) from error
    except OSError as error:
        raise _explain(url, error) from error
    except Exception as error:  # pyserial lets termios.error through, from a device that is leaving
        raise RadioError(f"cannot set {url} up ({error}); unplug it and plug it in") from error
    return port


def ask_low_latency(port: serial.Serial) -> bool:
    """On Linux this cuts the time for which an FTDI adapter holds bytes back from 16 ms to 1 ms.

    Returns whether the driver took the request. Other systems, ptys and URLs take none.
    """
    try:
        port.set_low_latency_mode(True)
    except (AttributeError, NotImplementedError, OSError, ValueError):
        return False
    return True


def _explain(url: str, error: OSError) -> RadioError:
    if "://" in url:
        cause = error.__context__
        reason = (cause.strerror or cause) if isinstance(cause, OSError) else "not a usable URL"
        if cause is None and url.lower().startswith("rfc2217:") and "expected a" not in str(error):
            return PortMissingError(
                f"{url} takes the connection, but timed out on RFC 2217; set its server to that "
                "protocol, or use socket:// for a plain bridge"
            )
        return PortMissingError(
            f"cannot reach {url} ({reason}); check the host and port, and that its server runs"
        )
    # Windows gives no errno, and calls a busy port forbidden.
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError(" in str(error):
        return PortBusyError(
            f"{url} is busy: another program holds it; stop that one first "
            "(another ncee, XCTU, a terminal, a getty or ModemManager)"
        )
    if error.errno in (errno.EACCES, errno.EPERM):
        return PortPermissionError(
            f"no permission to open {url}; join the dialout group "
            "(sudo usermod -aG dialout $USER) and log in again"
        )
    gone = (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.EIO)
    if error.errno in gone or "FileNotFoundError(" in str(error):
        return PortMissingError(
            f"there is no port {url}; plug the radio in, or list the ports with 'ncee doctor'"
        )
    return RadioError(
        f"{url} is not a serial port; give the radio's device, or read a capture with 'ncee decode'"
    )
