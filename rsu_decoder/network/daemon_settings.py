"""The [rsu] and [mqtt] sections of network.toml. See docs/daemon.md and docs/mqtt.md."""

import re
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from rsu_decoder.inputs.schema import SettingError, flag, number, one_of, setting, text, whole
from rsu_decoder.recovery.algorithms import ALGORITHMS
from rsu_decoder.recovery.greedy.methods import MAX_BRANCHES

TEMPLATE = """\
[rsu]
# port = "/dev/ttyUSB0"
# web = "127.0.0.1:8737"  # the live map, /metrics and /health
keep_days = 365  # older records are deleted; 0 keeps all

[mqtt]
# url = "mqtt://localhost"
"""

TOPIC_LEVEL = r"[\w.-]{1,64}"  # no wildcard, and no $ of a broker's own topics


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Broker(NamedTuple):
    address: Address
    tls: bool


DEFAULT_WEB = Address("127.0.0.1", 8737)


def web_address(value: Any) -> Address:
    """From PORT, HOST or HOST:PORT. A host that is left out means loopback."""
    word = str(value).strip().removeprefix("http://").rstrip("/")
    address = _address(f":{word}" if word.isdecimal() else word, DEFAULT_WEB)
    if address is None or type(value) not in (int, str):
        raise ValueError(f"must be a port or HOST:PORT, such as {DEFAULT_WEB}, not {value!r}")
    return address


def broker_url(value: Any) -> Broker:
    scheme, _, rest = text(value).rpartition("://")
    if "@" in value:  # and so the message must not repeat it
        raise ValueError("must hold no credentials; set username and password_file under [mqtt]")
    tls = scheme.lower() == "mqtts"
    address = _address(rest.rstrip("/"), Address("", 8883 if tls else 1883))
    if scheme.lower() not in ("", "mqtt", "mqtts") or address is None or not all(address):
        raise ValueError("must be like mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
    return Broker(address, tls)


def _address(word: str, default: Address) -> Address | None:
    if not re.fullmatch(r"(\[[\da-fA-F:.]+\]|([\w-]{1,63}\.)*[\w-]{0,63})(:\d+)?", word, re.ASCII):
        return None
    try:
        parts = urlsplit(f"//{word}")
        if word.startswith("["):
            IPv6Address(parts.hostname)  # urlsplit checks this only in later Pythons
        port = default.port if parts.port is None else parts.port
    except ValueError:
        return None
    return Address(parts.hostname or default.host, port) if word else None


def _name(value: Any) -> str:
    if not re.fullmatch(TOPIC_LEVEL, text(value)):
        raise ValueError("must be up to 64 letters, digits, '.', '-' or '_'")
    return text(value)


def _names(value: Any) -> frozenset[str]:
    if not isinstance(value, list) or not value:
        raise ValueError('must be a list of names, such as ["north", "south"]')
    return frozenset(map(_name, value))


def _topic(value: Any) -> str:
    if not re.fullmatch(rf"{TOPIC_LEVEL}(/{TOPIC_LEVEL}){{0,7}}", text(value)):
        raise ValueError("must be levels of letters, digits, '.', '-' or '_', joined by '/'")
    return text(value)


@dataclass(frozen=True)
class RsuSettings:
    port: str | None = setting(text, None)
    name: str | None = setting(_name, None)
    web: Address | None = setting(web_address, None)
    algorithm: str = setting(one_of(*ALGORITHMS), "exact")
    list_size: int = setting(whole(1, MAX_BRANCHES), 3)
    keep_days: float = setting(number(0, 36500), 365.0)
    silent_s: float | None = setting(number(0, 10**7), None)
    duplicate_window_s: float = setting(number(1, 3600), 30.0)


@dataclass(frozen=True)
class MqttSettings:
    url: Broker | None = setting(broker_url, None)
    topic: str = setting(_topic, "ncee")
    username: str | None = setting(text, None)
    password_file: str | None = setting(text, None)
    ca_file: str | None = setting(text, None)
    cert_file: str | None = setting(text, None)
    key_file: str | None = setting(text, None)
    client_id: str | None = setting(_name, None)
    resend_s: float = setting(number(0, 3600), 15.0)
    rsus: frozenset[str] | None = setting(_names, None)
    home_assistant: bool = setting(flag, False)
    allow_send: bool = setting(flag, False)

    def __post_init__(self) -> None:
        for name, needed in (("password_file", "username"), ("key_file", "cert_file")):
            if getattr(self, name) and not getattr(self, needed):
                raise SettingError((name,), f"needs {needed} beside it; add that")
