"""Where a simulated node's firmware runs: in MicroPython, or in this process."""

import tempfile
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.node_config import NodeConfig
from testbed.guest.driver import Driver
from testbed.interpreters.child import BYTECODE_VERSION, TICKS_MASK, Board, Interpreter, write_files

_HALF_TICKS = TICKS_MASK // 2 + 1


class Engine(Protocol):
    def call(self, method: str, *args: Any) -> Any:
        """Call a method of the node's Driver."""

    def close(self) -> None: ...


class ChildEngine:
    def __init__(
        self, config: NodeConfig, board: Board, told: bool, micropython: str, metered: bool
    ) -> None:
        self._flash = tempfile.TemporaryDirectory(prefix="ncee-node-")
        driver = (resources.files("testbed.guest") / "driver.py").read_bytes()
        files = compile_image(node_image(config) | {"driver.py": driver}, BYTECODE_VERSION)
        write_files(Path(self._flash.name), files)
        self._interpreter = Interpreter(board, Path(self._flash.name), micropython, metered=metered)
        try:
            self._interpreter.execute(
                "import driver, ncee_config, uos, utime, xbee\n"
                f"node = driver.Driver(ncee_config, xbee, utime, uos.urandom, {told})"
            )
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *args: Any) -> Any:
        return self._interpreter.value(f"node.{method}({', '.join(map(repr, args))})")

    def close(self) -> None:
        self._interpreter.close()
        self._flash.cleanup()


class LocalEngine:
    """Also the node's `xbee` and `utime` modules."""

    def __init__(self, config: NodeConfig, board: Board, told: bool) -> None:
        self._board = board
        self._driver = Driver(config, self, self, board.urandom, told)

    def call(self, method: str, *args: Any) -> Any:
        return getattr(self._driver, method)(*args)

    def close(self) -> None:
        pass

    def transmit(self, dest: bytes, payload: Any, *, tx_options: int = 0) -> None:
        self._board.transmit(dest, bytes(payload), tx_options)

    def receive(self) -> dict[str, Any] | None:
        if frame := self._board.receive():
            sender, payload, broadcast = frame[:3]
            return {"sender_eui64": sender, "payload": payload, "broadcast": broadcast}
        return None

    def atcmd(self, cmd: str) -> Any:
        return self._board.atcmd(cmd, None)

    def ticks_ms(self) -> int:
        return self._board.now_us() // 1000 & TICKS_MASK

    def ticks_us(self) -> int:
        return self._board.now_us() & TICKS_MASK

    def ticks_add(self, ticks: int, delta: int) -> int:
        return ticks + delta & TICKS_MASK

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + _HALF_TICKS & TICKS_MASK) - _HALF_TICKS
