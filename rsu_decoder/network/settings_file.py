"""Reads, writes and edits network.toml, keeping the user's comments."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.inputs import schema
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network import daemon_settings
from rsu_decoder.network.settings import FORMAT, NodeSettings, Settings
from rsu_decoder.schemes import SCHEMES

_MAX_BYTES = 2**18  # names and links for 255 nodes take a tenth of this

_TEMPLATE = """\
format = {s.format}

# Radios flashed with other values of these are not understood. Add nodes with `ncee grow`.
nodes = {s.nodes}  # the RSU is node 0
max_hops = {s.max_hops}
scheme = "{s.scheme.name}"
seal = "{s.seal}"  # off, source or path
seal_hash = "{s.seal_hash}"
{scheme}

# A change to [radio], [routing], [node] or [apps] takes effect with `ncee push` or `ncee flash`.
[radio]
firmware = "{s.radio.firmware}"  # or "digimesh"
pan_id = 0x{s.radio.pan_id:04X}
channel = {s.radio.channel}  # 11 to 26
encrypt = true
baud = {s.radio.baud}

[routing]
# Nodes find their own routes. On a desk, where all radios hear each other, use one of these:
# next_hop = {{ 1 = 0, 2 = 1 }}
# links = [[1, 0], [2, 1]]

[node]
reading_s = {s.node.reading_s:g}  # how often the default application sends; 0 for never
# report_s = 300  # how often a node reports on itself; 0 for never
downlink = {downlink}  # lets `ncee send`, `push` and `rekey` reach the nodes
# leaves = [5, 6]  # nodes on batteries, which sleep and never relay

# [apps]
# default = "sensor.py"  # a file, relative to this folder
# 3 = "door.py"

[names]
# 1 = "bridge"

"""


def render(settings: Settings) -> str:
    downlink = str(settings.node.downlink).lower()
    own = _TEMPLATE.format(s=settings, scheme=settings.scheme.toml(), downlink=downlink)
    return own + daemon_settings.TEMPLATE


def read_settings(path: Path) -> Settings:
    return _check(path, _parse(path))


def edit_settings(path: Path, keys: tuple[str, ...], value: Any) -> Settings:
    """Set one value, unless the file would then be wrong."""
    document = _parse(path)
    table: Any = document
    for key in keys:
        spelt = next((other for other in table if other.lower() == key), key)
        if key == keys[-1]:
            table[spelt] = value
        else:
            table = table.setdefault(spelt, tomlkit.table())
    settings = _check(path, document)
    replace_file(path, document.as_string().encode())
    return settings


def _parse(path: Path) -> tomlkit.TOMLDocument:
    if path.is_file() and path.stat().st_size > _MAX_BYTES:
        raise InputError(
            f"{path} is over the limit of {_MAX_BYTES // 1024} KiB; shorten its comments or its "
            "links, or restore it if something else was saved under its name"
        )
    source = read_text(path, limit=_MAX_BYTES)
    try:
        return tomlkit.parse(source)
    except (TOMLKitError, RecursionError) as error:
        line = getattr(error, "line", None)
        where = f"{path}, line {line}" if line else str(path)
        raise InputError(
            f'{where}: not TOML ({error}); write settings as name = 1.5 or name = "text"'
        ) from error


def _check(path: Path, document: tomlkit.TOMLDocument) -> Settings:
    table = document.unwrap()
    version = table.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, from a newer ncee; upgrade ncee")
    try:
        return _load(table)
    except schema.SettingError as error:
        line = _line_of(document.as_string(), error.keys)
        where = f"{path}, line {line}" if line else str(path)
        raise InputError(f"{where}: {'.'.join(error.keys)} {error}") from None


def _load(table: dict[str, Any]) -> Settings:
    """Every scheme's settings are checked, and those of the chosen one are kept."""
    checks: dict[str, schema.Check] = {}
    for name, kind in SCHEMES.items():
        checks |= {name: partial(schema.load, kind)} if kind.has_section else schema.checks_of(kind)
    values = schema.checked(schema.checks_of(Settings) | checks, table)
    # A file without these two was written before they existed, and its radios know neither.
    values.setdefault("seal_hash", "hmac")
    if not _mentions(table, "node", "downlink"):
        values["node"] = replace(values.get("node", NodeSettings()), downlink=False)
    given = {key: values.pop(key) for key in checks if key in values}
    kind = SCHEMES[values.get("scheme", Settings.scheme.name)]
    own = {key: given[key] for key in schema.checks_of(kind) if key in given}
    return schema.build(Settings, values | {"scheme": given.get(kind.name) or kind(**own)})


def _mentions(table: dict[str, Any], section: str, name: str) -> bool:
    sections = (value for key, value in table.items() if key.strip().lower() == section)
    return any(key.strip().lower() == name for keys in sections for key in keys)


def _line_of(source: str, keys: tuple[str, ...]) -> int | None:
    """The line of the deepest of `keys` that starts one."""
    found = None
    for key in keys:
        # At the start of a line, or after a dot in a section's header.
        start = r"""(?:^[ \t\[]*|\.(?=[^\n=]*\]))["']?"""
        pattern = re.compile(rf"{start}{re.escape(key)}\b", re.MULTILINE | re.IGNORECASE)
        found = pattern.search(source, found.end() if found else 0) or found
    return source.count("\n", 0, found.start()) + 1 if found else None
