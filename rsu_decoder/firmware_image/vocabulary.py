"""What every supported radio's MicroPython is known to have, and what a program uses beyond it.

Digi builds MicroPython with some features left out, and publishes no list. So a name is here only
if it is in Digi's guide, type stubs or samples, is used by a program that runs on these radios, or
is a method that no build of MicroPython 1.12 can leave out.
"""

import ast
from collections.abc import Iterable, Iterator

from rsu_decoder.common import syntax
from rsu_decoder.firmware_image.linker import PACKAGE, bound_names


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


BUILTINS = _words(
    """abs all any bool bytearray bytes chr classmethod dict dir float getattr globals hasattr hex
    int isinstance len list max min object open ord pow print property range repr round setattr
    sorted staticmethod str sum super tuple type zip __import__
    AttributeError Exception ImportError IndexError KeyError KeyboardInterrupt MemoryError NameError
    OSError RuntimeError SystemExit TypeError ValueError"""
)
DOUBTFUL_BUILTINS = _words(
    "compile complex delattr enumerate execfile filter frozenset input memoryview reversed set"
)
"""A build can leave these out, and a radio's may have. Before firmware x014 it lacks enumerate."""

DOUBTFUL_MODULES = _words("array asyncio cmath collections deflate heapq random re _thread")

_STRUCT = _words("calcsize pack pack_into unpack unpack_from")
MODULES = {
    "gc": _words("collect mem_alloc mem_free"),
    "hashlib": _words("sha256"),
    "machine": _words("HARD_RESET WDT WDT_RESET reset reset_cause"),
    "micropython": _words("const kbd_intr"),
    "struct": _STRUCT,
    "sys": _words("modules print_exception stdin"),
    "uhashlib": _words("sha256"),
    "uos": _words("ilistdir listdir remove sync urandom"),
    "ustruct": _STRUCT,
    "utime": _words("sleep_ms ticks_add ticks_diff ticks_ms ticks_us"),
    "xbee": _words("ADDR_BROADCAST PIN_WAKE XBee atcmd receive transmit"),
}
METHODS = {
    "b''": _words("decode endswith find index join lower replace split startswith strip"),
    "''": _words("encode"),
    "[]": _words("append clear extend index insert pop remove sort"),
    "{}": _words("clear get items keys pop popitem setdefault update values"),
    "int": _words("from_bytes"),
}
"""By an expression that has them."""

# Of an exception, the UART, a file, a hash, the watchdog and xbee.XBee.
_OF_MODULES_OBJECTS = _words(
    "args buffer close digest feed read sleep_now update wake_reason write"
)
ATTRIBUTES = _OF_MODULES_OBJECTS.union(*METHODS.values(), *MODULES.values())
_WITH_FALLBACKS = _words("hashlib uhashlib struct ustruct")  # which `compat` tries in turn
_OPTIONAL = _words("mem_alloc mem_free")
_GENERATED = ("ncee_config", "ncee_app", PACKAGE)


def names_used(sources: Iterable[bytes]) -> set[str]:
    """The built-ins, and the attributes of anything, that these sources mention."""
    trees = list(map(syntax.parse, sources))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    return (
        {name for tree in trees for name in _free_names(tree)}
        | {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        | {node.name for node in nodes if isinstance(node, ast.alias)}
    )


def checks(used: set[str]) -> Iterator[tuple[str, str]]:
    """Each of the known names that is `used`, with a line of code that raises if it is missing."""
    yield from ((name, name) for name in sorted(BUILTINS & used))
    for example, methods in METHODS.items():
        yield from ((f"{example}.{name}",) * 2 for name in sorted(methods & used))
    for module, names in MODULES.items():
        if module not in _WITH_FALLBACKS:
            for name in sorted(names & used - _OPTIONAL):
                yield f"{module}.{name}", f"import {module}; {module}.{name}"


def doubtful_names(source: bytes) -> list[str]:
    """The built-ins and modules that an application uses, and a radio may lack."""
    tree = syntax.parse(source)
    imported = {module for node in ast.walk(tree) for module, _ in _imports(node)}
    return sorted(_free_names(tree) & DOUBTFUL_BUILTINS | imported & DOUBTFUL_MODULES)


def unknown_names(sources: Iterable[bytes]) -> list[str]:
    """What a whole program, without its annotations, neither defines nor is sure to find."""
    trees = list(map(syntax.parse, sources))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    known = ATTRIBUTES | {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    known |= {name for tree in trees for name in _offered(tree)}
    unknown = {name for tree in trees for name in _free_names(tree)} - BUILTINS
    unknown |= {f".{node.attr}" for node in attributes if node.attr not in known}
    for module, name in (pair for node in nodes for pair in _imports(node)):
        is_known = module in MODULES and (not name or name in MODULES[module])
        if not (is_known or module.partition(".")[0] in _GENERATED):
            unknown.add(f"{module}.{name}" if name else module)
    for node in nodes:
        match node:
            case ast.Subscript(slice=ast.Slice(), ctx=ast.Store() | ast.Del()):
                unknown.add("assignment to a slice")
            case ast.Set() | ast.SetComp():
                unknown.add("set")
    return sorted(unknown)


def _free_names(tree: ast.AST) -> set[str]:
    """Those that are bound nowhere in the module."""
    nodes = list(ast.walk(tree))
    bound = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    return {node.id for node in nodes if isinstance(node, ast.Name)} - bound - {*bound_names(nodes)}


def _offered(tree: ast.AST) -> Iterator[str]:
    """What other code can reach as an attribute of this module or of one of its classes."""
    for scope in ast.walk(tree):
        if isinstance(scope, ast.Module | ast.ClassDef):
            yield from bound_names(scope.body)


def _imports(node: ast.AST) -> Iterator[tuple[str, str | None]]:
    if isinstance(node, ast.Import):
        yield from ((alias.name, None) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((node.module or "", alias.name) for alias in node.names)
