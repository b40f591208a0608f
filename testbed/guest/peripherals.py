"""`open`, the file functions of `uos`, and `machine`'s Pin, ADC and I2C, as Digi's stubs give them.

They hold no state of the hardware. Each asks testbed/peripherals/calls.py, through `call`.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    Call = Callable[..., Any]

_PIECE_BYTES = 256  # a piece crosses to the host as text, which takes heap
_EBADF, _EINVAL = 7009, 7022


class Files:
    """There is no `rename`, `replace` or `stat`: an XBee 3 has none."""

    sep = "/"

    def __init__(self, call: "Call") -> None:
        self._call = call

    def open(self, path: str, mode: str = "r") -> "File":
        if mode not in ("r", "rb", "rt", "w", "wb", "wt", "x", "xb", "xt"):
            raise OSError(_EINVAL)
        return File(self._call, path, mode)

    def getcwd(self) -> "Any":
        return self._call("file.getcwd")

    def chdir(self, path: str) -> None:
        self._call("file.chdir", path)

    def listdir(self, path: str = ".") -> "list[str]":
        return [name for name, _ in self._call("file.entries", path)]

    def ilistdir(self, path: str = ".") -> "Iterator[tuple[str, int, int, int]]":
        for name, size in self._call("file.entries", path):
            yield name, 0x4000 if size is None else 0x8000, 0, size or 0

    def mkdir(self, path: str) -> None:
        self._call("file.mkdir", path)

    def remove(self, path: str) -> None:
        self._call("file.remove", path)

    unlink = rmdir = remove

    def sync(self) -> None:
        """It does not protect a file that is still open."""

    def format(self) -> None:
        self._call("file.format")


class File:
    def __init__(self, call: "Call", path: str, mode: str) -> None:
        self._call = call
        self._path = call("file.locate", path)
        self._is_text = "b" not in mode
        self._use = "r" if mode[0] == "r" else "w"  # empty once it is closed
        self._at = 0
        call("file.size" if self._use == "r" else "file.create", path)

    def __enter__(self) -> "File":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> "Iterator[Any]":
        while True:
            line = self.readline()
            if not line:
                return
            yield line

    def read(self, size: int = -1) -> "Any":
        return self._read(size, False)

    def readline(self) -> "Any":
        return self._read(-1, True)

    def readinto(self, buffer: bytearray) -> int:
        return _fill(buffer, self._read(len(buffer), False))

    def write(self, data: "Any") -> int:
        self._check("w")
        data = data.encode() if isinstance(data, str) else bytes(data)
        for at in range(0, len(data), _PIECE_BYTES):
            self._call("file.write", data[at : at + _PIECE_BYTES])
        self._at += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._check("r")
        self._at = max(0, offset + (0, self._at, self._call("file.size", self._path))[whence])
        return self._at

    def tell(self) -> int:
        return self._at

    def flush(self) -> None:
        pass

    def close(self) -> None:
        use, self._use = self._use, ""
        if use == "w":
            self._call("file.close")

    def _read(self, size: int, is_line: bool) -> "Any":
        self._check("r")
        data = b""
        while size < 0 or len(data) < size:
            most = _PIECE_BYTES if size < 0 else min(_PIECE_BYTES, size - len(data))
            piece = self._call("file.read", self._path, self._at + len(data), most)
            end = piece.find(b"\n") + 1 if is_line else 0
            data += piece[:end] if end else piece
            if end or len(piece) < most:
                break
        self._at += len(data)
        return data.decode() if self._is_text else data

    def _check(self, use: str) -> None:
        if self._use != use:
            raise OSError(_EBADF)


class PinConstants:
    IN, OUT, ALT, ANALOG, DISABLED, OPEN_DRAIN, ALT_OPEN_DRAIN = MODES = 0, 1, 2, 3, 15, 17, 18
    PULL_UP, PULL_DOWN = 1, 2


def machine_classes(call: "Call") -> "dict[str, Any]":
    class Board:
        def __getattr__(self, name: str) -> "Pin":
            try:
                return Pin(name)
            except ValueError:
                raise AttributeError(name)

    class Pin(PinConstants):
        """It has no `irq`: a program polls, or sleeps until DIO8 falls."""

        board = Board()

        def __init__(
            self, id: "Any", mode: int = -1, pull: "Any" = -1, *, value: "Any" = None, alt: int = 0
        ) -> None:
            self._name = call("pin.find", id.name() if isinstance(id, Pin) else id)  # type: str
            self.init(mode, pull, value=value)

        def init(self, mode: int, pull: "Any" = -1, *, value: "Any" = None, alt: int = 0) -> None:
            if mode != -1:
                self.mode(mode)
            if pull != -1:
                self.pull(pull)
            if value is not None:
                self.value(value)

        def value(self, value: "Any" = None) -> "Any":
            if value is None:
                return call("pin.read", self._name)
            return call("pin.write", self._name, 1 if value else 0)

        __call__ = value

        def on(self) -> None:
            self.value(1)

        def off(self) -> None:
            self.value(0)

        def toggle(self) -> None:
            self.value(not self.value())

        def name(self) -> str:
            return self._name

        def names(self) -> "list[str]":
            return [self._name]

        def mode(self, *mode: int) -> "Any":
            return call("pin.mode", self._name, *mode)

        def pull(self, *pull: "int | None") -> "Any":
            return call("pin.pull", self._name, *pull)

    class ADC:
        def __init__(self, id: "Any") -> None:
            self._name = Pin(id, Pin.ANALOG).name()

        def read(self) -> "Any":
            return call("pin.sample", self._name)

    class I2C:
        def __init__(self, id: int, *, freq: int = 400000) -> None:
            if id != 1:
                raise ValueError("I2C(%r) doesn't exist" % id)
            self.stop()

        def init(self, scl: Pin, sda: Pin, *, freq: int = 400000) -> None:
            if (scl.name(), sda.name()) != ("D1", "D11"):
                raise ValueError("I2C(1) is on D1 and D11")

        def scan(self) -> "Any":
            return call("i2c.scan")

        def readfrom(self, addr: int, nbytes: int, stop: bool = True) -> "Any":
            return call("i2c.read", addr, nbytes)

        def readfrom_into(self, addr: int, buf: bytearray, stop: bool = True) -> None:
            _fill(buf, self.readfrom(addr, len(buf)))

        def writeto(self, addr: int, buf: "Any", stop: bool = True) -> "Any":
            return call("i2c.write", addr, _as_bytes(buf))

        def readfrom_mem(self, addr: int, memaddr: int, nbytes: int, *, addrsize: int = 8) -> "Any":
            self.writeto_mem(addr, memaddr, b"", addrsize=addrsize)
            return self.readfrom(addr, nbytes)

        def readfrom_mem_into(
            self, addr: int, memaddr: int, buf: bytearray, *, addrsize: int = 8
        ) -> None:
            _fill(buf, self.readfrom_mem(addr, memaddr, len(buf), addrsize=addrsize))

        def writeto_mem(self, addr: int, memaddr: int, buf: "Any", *, addrsize: int = 8) -> None:
            size = addrsize // 8
            call("i2c.write", addr, memaddr.to_bytes(size, "big") + _as_bytes(buf), size)

        # A transfer by hand: after `start`, the first byte written holds the device's address.

        def stop(self) -> None:
            self._sent = b""

        start = stop

        def write(self, buf: "Any") -> int:
            self._sent += _as_bytes(buf)
            if not self._sent or self._sent[0] >> 1 not in self.scan():
                return 0
            self.writeto(self._sent[0] >> 1, self._sent[1:])
            return len(buf)

        def readinto(self, buf: bytearray, nack: bool = True) -> None:
            self.readfrom_into(self._sent[0] >> 1 if self._sent else 0, buf)

    return {"Pin": Pin, "ADC": ADC, "I2C": I2C}


def _as_bytes(buffer: "Any") -> bytes:
    if isinstance(buffer, (int, list, tuple)):
        raise TypeError("object with buffer protocol required")
    return buffer.encode() if isinstance(buffer, str) else bytes(buffer)


def _fill(buffer: bytearray, data: bytes) -> int:
    for at in range(len(data)):
        buffer[at] = data[at]
    return len(data)
