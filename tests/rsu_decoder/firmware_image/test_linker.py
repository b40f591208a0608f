"""The rules that the linker relies on hold for all of the firmware, and it keeps the meaning."""

import ast
import builtins
import subprocess
import symtable
import sys

import pytest
from rig import network

from rsu_decoder.firmware_image.compiler import strip_source
from rsu_decoder.firmware_image.layout import lay_out
from rsu_decoder.firmware_image.linker import link
from rsu_decoder.firmware_image.sources import node_image
from testbed.interpreters.child import write_files

SOURCES = {
    name[4:-3].replace("/", ".").removesuffix(".__init__"): strip_source(source)
    for net in (network(), network(15, 4, symbols=10), network(symbols=16))
    for name, source in node_image(net.node_config(1, bench=True)).items()
    if name.startswith("lib/node_firmware/")
}


def scopes(table):
    yield table
    for child in table.get_children():
        yield from scopes(child)


def test_every_global_of_the_linked_firmware_is_defined():
    module = symtable.symtable(
        lay_out(link(SOURCES), in_parts=False)["node_firmware"].decode(), "linked", "exec"
    )
    defined = {symbol.get_name() for symbol in module.get_symbols() if symbol.is_local()}
    symbols = (symbol for scope in scopes(module) for symbol in scope.get_symbols())
    assert {s.get_name() for s in symbols if s.is_global()} - defined <= set(dir(builtins))


@pytest.mark.parametrize("name", SOURCES)
def test_the_firmware_keeps_to_the_linkers_rules(name):
    for node in ast.walk(ast.parse(SOURCES[name])):
        match node:
            case ast.Attribute(value=owner, attr=attr) if attr[0] == "_" and attr[-1] != "_":
                assert ast.unparse(owner) == "self"
            case ast.ClassDef():
                assert not node.bases
            case ast.keyword():
                assert node.arg in ("tx_options", "timeout", "response")  # Digi's own
            case ast.Import():
                assert "node_firmware" not in ast.unparse(node)
    for scope in scopes(symtable.symtable(SOURCES[name].decode(), name, "exec")):
        if scope.get_type() == "function":
            inner = [s for s in scopes(scope) if s.get_type() == "function"]
            used = {name for s in inner for name in s.get_globals()}
            assert not used & {name for s in inner for name in s.get_locals()}


@pytest.mark.parametrize("in_parts", [False, True])
def test_names_that_modules_share_stay_apart(tmp_path, in_parts):
    sources = {
        "node_firmware": "",
        "node_firmware.one": "N = const(2)\ndef size(payload):\n    return N * payload",
        "node_firmware.two": """
from node_firmware import one
def size(x):
    return x + one.N
class Box:
    def __init__(self, size):
        self._size = one.size(payload=size)
    def _twice(self):
        return 2 * self._size
    def show(self):
        return self._twice(), size(1), [module.size(5) for module in (one,)]
""",
    }
    linked = lay_out(
        link({name: text.encode() for name, text in sources.items()}), in_parts=in_parts
    )
    paths = {name: (name.partition(".")[2] or "__init__") + ".py" for name in linked}
    write_files(tmp_path / "node_firmware", {paths[name]: linked[name] for name in linked})
    script = "from node_firmware import one, two; print(two.Box(3).show(), one.N)"
    printed = subprocess.check_output([sys.executable, "-S", "-c", script], cwd=tmp_path, text=True)
    assert printed == "(12, 3, [10]) 2\n"
