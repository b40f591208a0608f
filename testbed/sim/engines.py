"""Where a simulated node's program runs: in MicroPython, or in this process.

Either way it is the node's own firmware, read from the node's own flash, with the modules that
testbed/guest/modules.py gives it.
"""

import builtins
import ctypes
import importlib
import marshal
import sys
import tempfile
import threading
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib import resources
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, Protocol

from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.vocabulary import DOUBTFUL_BUILTINS
from testbed.guest import modules, peripherals
from testbed.interpreters.child import BYTECODE_VERSION, Board, GuestEnded, Interpreter
from testbed.peripherals.file_system import FileSystem

_DRIVER = "_driver"
_BOOT_FILE = "lib/node_firmware/boot.py"
# What an XBee 3 has, and CPython's module of the same name can stand for.
_LIBRARY = {
    prefix + name: name
    for name in ("binascii", "errno", "hashlib", "io", "json", "math", "struct")
    for prefix in ("", "u")
}
# Collecting would go through the whole simulator's objects, and there is no heap to ask about.
_GC = SimpleNamespace(collect=lambda: None, enable=lambda: None, disable=lambda: None)
_BUILTINS = {name: one for name, one in vars(builtins).items() if name not in DOUBTFUL_BUILTINS}
_BUILTINS["const"] = lambda value: value  # MicroPython's compiler knows it with no import


class Aborted(BaseException):
    """What `Engine.run` raises after `abort`."""


class Engine(Protocol):
    files: FileSystem

    def run(self, board: Board, told: bool) -> None:
        """From one reset on. It returns only if the program ends; the board stops it by raising."""

    def abort(self) -> None:
        """From another thread, while the program computes and calls nothing."""

    def close(self) -> None: ...


@cache
def _driver_source() -> bytes:
    return (resources.files("testbed.guest") / "driver.py").read_bytes()


class ChildEngine:
    """The clock of a `metered` one moves by the time that its code takes on this host."""

    def __init__(
        self, image: Mapping[str, bytes], seed: int, micropython: str, metered: bool = False
    ) -> None:
        files = compile_image({**image, f"{_DRIVER}.py": _driver_source()}, BYTECODE_VERSION)
        self._folder = tempfile.TemporaryDirectory(prefix="ncee-node-")
        self._flash, self._micropython, self._metered = (
            Path(self._folder.name),
            micropython,
            metered,
        )
        self.files = FileSystem(files, self._flash, seed)
        self._interpreter: Interpreter | None = None

    def run(self, board: Board, told: bool) -> None:
        interpreter = Interpreter(board, self._flash, self._micropython, metered=self._metered)
        self._interpreter = interpreter
        try:
            interpreter.execute(f"import _board, {_DRIVER}; {_DRIVER}.run(_board, {told}, True)")
        except GuestEnded:
            if self._interpreter:
                raise
            raise Aborted from None
        finally:
            interpreter.close()

    def abort(self) -> None:
        interpreter, self._interpreter = self._interpreter, None
        if interpreter:
            interpreter.kill()

    def close(self) -> None:
        self._folder.cleanup()


class LocalEngine:
    def __init__(self, image: Mapping[str, bytes], seed: int) -> None:
        self.files = FileSystem(image, None, seed)
        self._has_idle = b"idle" in image[_BOOT_FILE]
        self._thread = threading.get_ident()

    def run(self, board: Board, told: bool) -> None:
        _Importer(board, self.files.files).load(_DRIVER).run(board, told, self._has_idle)

    def abort(self) -> None:
        thread = ctypes.c_ulong(self._thread)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Aborted))

    def close(self) -> None:
        pass


class _Importer:
    """One node's `import`. Its modules are its own, so that a reset forgets all that they held."""

    def __init__(self, board: Board, files: Mapping[str, bytes]) -> None:
        self._files = files
        self._modules: dict[str, Any] = {"gc": _GC}
        own_sys = SimpleNamespace(
            modules=self._modules,
            path=["", "/flash", "/flash/lib"],
            exit=sys.exit,
            implementation=sys.implementation,
        )
        hardware, functions = modules.build(board, peripherals, own_sys, None)
        self._modules |= hardware
        self._builtins = _BUILTINS | functions | {"__import__": self._import}

    def load(self, name: str) -> Any:
        if name in self._modules:
            return self._modules[name]
        if name in _LIBRARY:
            return importlib.import_module(_LIBRARY[name])
        package, _, last = name.rpartition(".")
        parent = package and self.load(package)
        path, source = self._find(name)
        module = self._modules[name] = ModuleType(name)
        vars(module)["__builtins__"] = self._builtins
        try:
            # CPython tunes a code object to the classes that it meets, so each node has a copy.
            exec(marshal.loads(_compiled(path, source)), vars(module))
        except BaseException:
            self._modules.pop(name, None)
            raise
        if parent:
            setattr(parent, last, module)
        return module

    def _import(
        self, name: str, _: Any = None, __: Any = None, wanted: Any = (), level: int = 0
    ) -> Any:
        module = self.load(name)
        if not wanted:
            return self.load(name.partition(".")[0])
        for member in wanted:
            if member != "*" and not hasattr(module, member):
                self.load(f"{name}.{member}")
        return module

    def _find(self, name: str) -> tuple[str, bytes]:
        if name == _DRIVER:
            return f"{_DRIVER}.py", _driver_source()
        stem = name.replace(".", "/")
        for path in (f"{stem}.py", f"lib/{stem}.py", f"lib/{stem}/__init__.py"):
            if path in self._files:
                return path, self._files[path]
        raise ImportError(f"no module named '{name}'")


@lru_cache(128)  # most files are the same on every node
def _compiled(path: str, source: bytes) -> bytes:
    return marshal.dumps(compile(source, f"/flash/{path}", "exec", dont_inherit=True))
