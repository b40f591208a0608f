"""Checks on a node what the firmware assumes, and Digi's manuals leave open."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from importlib import resources
from types import SimpleNamespace
from typing import Any

from ncee_tools.at_client.repl_client import RawRepl, RemoteError
from ncee_tools.diagnosis.finding import Finding
from node_firmware import selftest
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
_AGAIN = "flash it again"


class SelfTest:
    def __init__(self, repl: RawRepl) -> None:
        self._repl = repl
        # NodeConfig keeps its secrets out of its repr, and these are never asked for.
        names = tuple(field.name for field in fields(NodeConfig) if field.repr)
        values = self._call(selftest.config_values, names)
        found = dict(zip(names, values, strict=True))
        if found["parameters"] is None:  # release 1's has neither those nor reports
            found |= {"beacon_seal": found["seal"], "report_ms": 0}
        self.config = NodeConfig(**found)
        self._scheme = scheme_of_kind(self.config.kind)

    def run(self) -> Iterator[Finding]:
        checks = {
            "free heap": self._heap,
            "built-ins": self._vocabulary,
            "SHA-256": self._sha256,
            "timer step": self._timer,
            "speed": self._speed,
            "random bytes": self._random,
            "embedding": self._embedding,
            "failed send": self._failed_send,
            "neighbours": self._neighbours,
            "UART input": self._uart,
        }
        for name, check in checks.items():
            try:
                yield check(name)
            except RemoteError as error:
                yield Finding(name, "fail", f"{error}; {_AGAIN}, and report it if this stays")

    def _call(
        self, function: Callable[..., Any], *arguments: object, timeout_s: float = _CALL_S
    ) -> Any:
        self._define(function)
        return self._repl.value(f"{function.__name__}(*{arguments!r})", timeout_s)

    def _define(self, function: Callable[..., Any]) -> None:
        self._repl.execute(strip_source(inspect.getsource(function).encode()).decode())

    def _heap(self, name: str) -> Finding:
        heap = self._call(selftest.heap)
        if heap is None:
            return Finding(name, "note", "this interpreter does not report it")
        free, used = heap
        detail = f"{free} of {free + used} bytes, with the firmware's modules loaded"
        if free < _MIN_FREE_BYTES:
            return Finding(
                name, "fail", f"only {detail}; flash bytecode, or shrink the application"
            )
        return Finding(name, "ok", detail)

    def _vocabulary(self, name: str) -> Finding:
        checks, missing = list(vocabulary.checks(_used_names())), []
        for at in range(0, len(checks), _CHECKS_AT_ONCE):
            source = "".join(
                f"try:\n {code}\nexcept Exception:\n print({what!r})\n"
                for what, code in checks[at : at + _CHECKS_AT_ONCE]
            )
            missing += self._repl.execute(source).split()
        if missing:
            return Finding(name, "fail", f"it lacks {', '.join(missing)}; update its firmware")
        return Finding(name, "ok", f"it has all {len(checks)} names that a node uses")

    def _speed(self, name: str) -> Finding:
        speed = f"{WORKLOAD_INSTRUCTIONS / max(1, self._call(selftest.workload_us)):.3g}"
        flag = f"give 'ncee bench delay' and 'ncee plan' --speed {float(speed):g}"
        return Finding(name, "ok", f"{float(speed):g} wasm32 instructions a microsecond; {flag}")

    def _sha256(self, name: str) -> Finding:
        message = b"ncee" * 20  # longer than one block
        self._call(selftest.forget_firmware)
        digest = self._call(selftest.digest, message)
        if digest == hashlib.sha256(message).digest():
            return Finding(name, "ok", "gives the known answer")
        fault = "missing" if digest is None else "gives a wrong answer"
        if self.config.beacon_seal or self._scheme.uses_sha256:
            return Finding(name, "fail", f"{fault}; update the radio's firmware")
        return Finding(name, "note", f"{fault}, but only seals and other schemes need it")

    def _timer(self, name: str) -> Finding:
        step_us = self._call(selftest.timer_step_us)
        if step_us is None:
            return Finding(name, "fail", "ticks_us does not move; update the radio's firmware")
        if step_us > _FINE_STEP_US:
            return Finding(name, "note", f"{step_us} us, too coarse to time a single embedding")
        return Finding(name, "ok", f"{step_us} us")

    def _random(self, name: str) -> Finding:
        if self._call(selftest.random_bytes_differ):
            return Finding(name, "ok", "two draws differ")
        return Finding(name, "fail", "two draws are equal, so packet ids repeat after a restart")

    def _embedding(self, name: str) -> Finding:
        if is_release_1(self.config):
            return Finding(name, "note", "not checked on release 1's firmware")
        values = asdict(self.config) | {"key": bytes(16), "signatures": _signatures(self.config)}
        self._repl.execute("class config:\n" + "".join(f" {k}={v!r}\n" for k, v in values.items()))
        self._define(selftest.embed_every_hop)
        known: Any = SimpleNamespace(**values)
        what = f"{self.config.max_hops} hops of {self._scheme.name}"
        if self._repl.value("embed_every_hop(config)") == selftest.embed_every_hop(known):
            return Finding(name, "ok", f"{what} give the known answer")
        return Finding(name, "fail", f"{what} give a wrong answer; {_AGAIN}")

    def _failed_send(self, name: str) -> Finding:
        failure = self._call(selftest.send_to_nobody, self.config.tx_options)
        if failure:
            return Finding(name, "ok", f"reported as error {failure[0]} after {failure[1]} us")
        return Finding(name, "note", "not reported, so only beacons reveal a lost parent")

    def _neighbours(self, name: str) -> Finding:
        limit_ms = min(2 * self.config.beacon_ms, _MAX_LISTEN_MS)
        foreign, has_address = self._call(
            selftest.listen, self.config.network, limit_ms, timeout_s=_CALL_S + limit_ms / 1000
        )
        if has_address:
            return Finding(name, "ok", "heard this network, with the sender's 64-bit address")
        if has_address is not None:
            return Finding(name, "fail", "one sends without its 64-bit address; flash that one")
        if foreign:
            cause = "another network on this PAN id, or another link key"
            return Finding(name, "note", f"heard only {foreign} foreign packets: {cause}")
        hint = "is 'ncee rsu' running, or another node in range?"
        return Finding(name, "note", f"heard none in {limit_ms / 1000:g} s; {hint}")

    def _uart(self, name: str) -> Finding:
        self._call(selftest.read_uart)
        return Finding(name, "ok", "reading it does not block")


def is_release_1(config: NodeConfig) -> bool:
    parameters: object = config.parameters
    return parameters is None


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
