"""Checks on a node what the firmware assumes, and Digi's manuals leave open."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from importlib import resources
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

from ncee_tools.at_client.repl_client import RawRepl, RemoteError
from node_firmware import selftest, wire
from rsu_decoder.firmware_image import vocabulary
from rsu_decoder.firmware_image.compiler import strip_source
from rsu_decoder.firmware_image.linker import PACKAGE
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.schemes import scheme_of_kind

WORKLOAD_INSTRUCTIONS = 2_850_000
"""What `selftest.workload_us` takes on wasm32."""
_CHECKS_AT_ONCE = 12  # a radio compiles them in what is left of its heap
_MIN_FREE_BYTES = 4096  # for the routing table and the packets that wait for a route
_FINE_STEP_US = 100
_MAX_LISTEN_MS = 8000  # the whole test must end before the stopped firmware's watchdog does
_CALL_S = 10.0
_LOAD_S = 30.0  # a radio compiles source files slowly
_SLEEP_MS = 500
_ASKS = 4  # a neighbour may be busy, or its link poor
_TEST_FILE = "ncee_doctor"
_AGAIN = "flash it again"


class CheckResult(NamedTuple):
    """One line of the doctor's report. `detail` never holds a secret, nor a hash of one."""

    check: str
    status: Literal["ok", "note", "fail"]
    detail: str


class SelfTest:
    """It changes settings without saving them, so the radio must be reset afterwards."""

    def __init__(self, repl: RawRepl) -> None:
        self._repl = repl
        self._holds_firmware = True
        # NodeConfig keeps its secrets out of its repr, and these are never asked for.
        names = tuple(field.name for field in fields(NodeConfig) if field.repr)
        values = self._call(selftest.config_values, names)
        found = dict(zip(names, values, strict=True))
        self.is_earlier_release = found["leaf"] is None
        """Whether the node's firmware is older than this program's."""
        if found["parameters"] is None:  # the oldest firmware has neither those nor reports
            found |= {"beacon_seal": found["seal"], "report_ms": 0}
        self.config = NodeConfig(**found)
        self._scheme = scheme_of_kind(self.config.kind)

    def run(self) -> Iterator[CheckResult]:
        is_needed = {"sleep": self.config.leaf}
        is_needed |= dict.fromkeys(("file writing", "last reset", "retuning"), self.config.downlink)
        for name, check in CHECKS.items():
            try:
                if self._holds_firmware and name != "free heap":  # it leaves a check too little
                    self._call(selftest.forget_firmware)
                    self._holds_firmware = False
                yield check(self, name)
            except RemoteError as error:
                if "MemoryError" in str(error):  # the test's own want; `free heap` judges the node
                    yield CheckResult(name, "note", "not checked: the test needs more heap")
                elif is_needed.get(name, True):
                    advice = f"{_AGAIN}, and report it if this stays"
                    yield CheckResult(name, "fail", f"{error}; {advice}")
                else:
                    yield CheckResult(name, "note", f"{error}; this node does not need it")

    def _call(
        self, function: Callable[..., Any], *arguments: object, timeout_s: float = _CALL_S
    ) -> Any:
        self._define(function)
        # It is deleted as it is called, since a radio's heap could not hold them all.
        return self._repl.value(f"globals().pop({function.__name__!r})(*{arguments!r})", timeout_s)

    def _define(self, function: Callable[..., Any]) -> None:
        self._repl.execute(strip_source(inspect.getsource(function).encode()).decode())

    def _heap(self, name: str) -> CheckResult:
        heap = self._call(selftest.heap)
        if heap is None:
            return CheckResult(name, "note", "this interpreter does not report it")
        free, used = heap
        detail = f"{free} of {free + used} bytes, with the firmware's modules loaded"
        if free < _MIN_FREE_BYTES:
            return CheckResult(
                name, "fail", f"only {detail}; flash bytecode, or shrink the application"
            )
        return CheckResult(name, "ok", detail)

    def _vocabulary(self, name: str) -> CheckResult:
        checks, missing = list(vocabulary.checks(_used_names())), []
        for at in range(0, len(checks), _CHECKS_AT_ONCE):
            source = "".join(
                f"try:\n {code}\nexcept Exception:\n print({what!r})\n"
                for what, code in checks[at : at + _CHECKS_AT_ONCE]
            )
            missing += self._repl.execute(source).split()
        if missing:
            return CheckResult(name, "fail", f"it lacks {', '.join(missing)}; update its firmware")
        return CheckResult(name, "ok", f"it has all {len(checks)} names that a node uses")

    def _speed(self, name: str) -> CheckResult:
        speed = f"{WORKLOAD_INSTRUCTIONS / max(1, self._call(selftest.workload_us)):.3g}"
        flag = f"give 'ncee bench delay' and 'ncee plan' --speed {float(speed):g}"
        return CheckResult(
            name, "ok", f"{float(speed):g} wasm32 instructions a microsecond; {flag}"
        )

    def _sha256(self, name: str) -> CheckResult:
        message = b"ncee" * 20  # longer than one block
        digest = self._call(selftest.digest, message)
        if digest == hashlib.sha256(message).digest():
            return CheckResult(name, "ok", "gives the known answer")
        fault = "missing" if digest is None else "gives a wrong answer"
        if self.config.beacon_seal or self._scheme.uses_sha256:
            return CheckResult(name, "fail", f"{fault}; update the radio's firmware")
        return CheckResult(name, "note", f"{fault}, but only seals and other schemes need it")

    def _timer(self, name: str) -> CheckResult:
        step_us = self._call(selftest.timer_step_us)
        if step_us is None:
            return CheckResult(name, "fail", "ticks_us does not move; update the radio's firmware")
        if step_us > _FINE_STEP_US:
            return CheckResult(name, "note", f"{step_us} us, too coarse to time a single embedding")
        return CheckResult(name, "ok", f"{step_us} us")

    def _random(self, name: str) -> CheckResult:
        if self._call(selftest.random_bytes_differ):
            return CheckResult(name, "ok", "two draws differ")
        return CheckResult(
            name, "fail", "two draws are equal, so packet ids repeat after a restart"
        )

    def _embedding(self, name: str) -> CheckResult:
        if self.is_earlier_release:
            return CheckResult(name, "note", "not checked on an earlier release's firmware")
        self._holds_firmware = True
        self._repl.execute("from node_firmware import schemes", _LOAD_S)  # while the heap is empty
        values = asdict(self.config) | {"key": bytes(16), "signatures": _signatures(self.config)}
        self._repl.execute("class config:\n" + "".join(f" {k}={v!r}\n" for k, v in values.items()))
        self._define(selftest.embed_every_hop)
        known: Any = SimpleNamespace(**values)
        what = f"{self.config.max_hops} hops of {self._scheme.name}"
        if self._repl.value("embed_every_hop(config)") == selftest.embed_every_hop(known):
            return CheckResult(name, "ok", f"{what} give the known answer")
        return CheckResult(name, "fail", f"{what} give a wrong answer; {_AGAIN}")

    def _failed_send(self, name: str) -> CheckResult:
        """The firmware copes with each answer. The simulator can be set to any of them."""
        error, call_us, counted_us, has_eagain = self._call(
            selftest.send_to_nobody, self.config.tx_options
        )
        if error:
            kind, tells = "raises", f"transmit raises error {error}"
        elif counted_us is not None:
            kind, tells = "counters", f"EA or EC counts it within {counted_us / 1000:.1f} ms"
        else:
            kind, tells = "silent", "nothing tells of it"
        return CheckResult(
            name,
            "note" if self.is_earlier_release and not error else "ok",
            f"{tells}; the call takes {call_us / 1000:.1f} ms, and a second one "
            f"{'gives' if has_eagain else 'gives no'} EAGAIN "
            f"(in 'ncee sim': --transmit {kind}{' --eagain' * has_eagain})"
            + f"; this firmware needs the error, so {_AGAIN}"
            * (self.is_earlier_release and not error),
        )

    def _neighbours(self, name: str) -> CheckResult:
        limit_ms = min(2 * self.config.beacon_ms, _MAX_LISTEN_MS)
        foreign, has_address = self._call(
            selftest.listen, self.config.network, limit_ms, timeout_s=_CALL_S + limit_ms / 1000
        )
        if has_address:
            return CheckResult(name, "ok", "heard this network, with the sender's 64-bit address")
        if has_address is not None:
            return CheckResult(name, "fail", "one sends without its 64-bit address; flash that one")
        if foreign:
            cause = "another network on this PAN id, or another link key"
            return CheckResult(name, "note", f"heard only {foreign} foreign packets: {cause}")
        hint = "is 'ncee rsu' running, or another node in range?"
        return CheckResult(name, "note", f"heard none in {limit_ms / 1000:g} s; {hint}")

    def _uart(self, name: str) -> CheckResult:
        self._call(selftest.read_uart)
        return CheckResult(name, "ok", "reading it does not block")

    def _sleep(self, name: str) -> CheckResult:
        self._call(selftest.apply_setting, "SM", 6)
        slept_ms, ticks_ms = self._call(selftest.sleep, _SLEEP_MS, False)
        if slept_ms < 0.9 * _SLEEP_MS:
            raise RemoteError(f"asked to sleep for {_SLEEP_MS} ms, it says {slept_ms}")
        with_pin_ms, _ = self._call(selftest.sleep, _SLEEP_MS, True)
        ticks = "counts sleep" if ticks_ms > slept_ms / 2 else "stands still in sleep"
        pin = "sleeps" if with_pin_ms > _SLEEP_MS / 2 else "does not sleep"
        detail = f"ticks_ms {ticks}; with pin wake and this port open, the radio {pin}"
        return CheckResult(name, "ok", detail)

    def _file_writing(self, name: str) -> CheckResult:
        if fault := self._call(selftest.write_files, _TEST_FILE):
            raise RemoteError(fault)
        return CheckResult(name, "ok", "a program can write, read, list and delete files")

    def _last_reset(self, name: str) -> CheckResult:
        cause, watchdog = self._call(selftest.reset_cause)
        if cause == watchdog:
            return CheckResult(name, "note", "by the watchdog: the node had hung, or heard nothing")
        return CheckResult(name, "ok", f"not by the watchdog (cause {cause})")

    def _retuning(self, name: str) -> CheckResult:
        """Whether a program can change CH and KY, shown by a neighbour that stops answering."""
        ask = wire.escape(self.config.network, wire.ASK_FOR_PARENT)
        self._repl.execute("import xbee")
        self._define(selftest.is_answered)

        def is_answered() -> bool:
            return bool(self._repl.value(f"is_answered({ask!r}, {self.config.tx_options})"))

        has_neighbour = any(is_answered() for _ in range(_ASKS))
        channel = self._repl.value("xbee.atcmd('CH')")
        self._call(selftest.apply_setting, "CH", 12 if channel == 11 else 11)
        if has_neighbour and is_answered():
            raise RemoteError("a neighbour still answers after a program has changed CH")
        self._call(selftest.apply_setting, "CH", channel)
        if has_neighbour and not any(is_answered() for _ in range(2 * _ASKS)):
            raise RemoteError("no neighbour answers after a program has changed CH back")
        self._call(selftest.apply_setting, "KY", b"ncee doctor test")
        if has_neighbour and self._repl.value("xbee.atcmd('EE')") and is_answered():
            raise RemoteError("a neighbour still answers after a program has changed KY")
        if has_neighbour:
            return CheckResult(name, "ok", "a program's change of CH or KY takes effect at once")
        detail = "a program may set CH and KY, but no neighbour answers to show the effect"
        return CheckResult(name, "note", f"{detail}; is 'ncee rsu' running?")


CHECKS = {
    "free heap": SelfTest._heap,
    "built-ins": SelfTest._vocabulary,
    "SHA-256": SelfTest._sha256,
    "timer step": SelfTest._timer,
    "speed": SelfTest._speed,
    "random bytes": SelfTest._random,
    "embedding": SelfTest._embedding,
    "failed send": SelfTest._failed_send,
    "neighbours": SelfTest._neighbours,
    "UART input": SelfTest._uart,
    "sleep": SelfTest._sleep,
    "file writing": SelfTest._file_writing,
    "last reset": SelfTest._last_reset,
    "retuning": SelfTest._retuning,  # the last, since it leaves a wrong link key
}


def _used_names() -> set[str]:
    modules = resources.files(PACKAGE)
    files = [*modules.iterdir(), *(modules / "schemes").iterdir()]
    sources = (file for file in files if file.name.endswith(".py") and file.name != "interfaces.py")
    return vocabulary.names_used(strip_source(file.read_bytes()) for file in sources)


def _signatures(config: NodeConfig) -> bytes:
    """Public ones, a row for each hop."""
    if not scheme_of_kind(config.kind).has_codebook:
        return b""
    size = (config.parameters[0] + 7) // 8
    rows = (hashlib.shake_128(bytes((hop,))).digest(size) for hop in range(config.max_hops))
    bits = (int.from_bytes(row, "little") % 2 ** config.parameters[0] for row in rows)
    return b"".join(row.to_bytes(size, "little") for row in bits)
