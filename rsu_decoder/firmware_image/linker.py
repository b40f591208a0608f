"""Joins the firmware's modules into one program with short names, to spare a radio's heap.

On a radio every module costs a table of globals, and every distinct name an interned string. So:

- all code shares one table of globals, and each const() becomes its value;
- globals are named in capitals, and locals and private attributes in lower case, so they cannot
  collide, and each function and class starts the alphabet again.

This holds for code like ours: imports are `from M import N`, a private attribute is reached only
through `self`, no class inherits, no closure hides a global that the function around it uses, and
only _KEYWORDS are passed by name.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from itertools import count, product
from string import ascii_lowercase, ascii_uppercase
from typing import NamedTuple

from rsu_decoder.common import syntax

PACKAGE = "node_firmware"
_KEYWORDS = frozenset({"self", "payload", "interval_ms", "callback"})  # an application's calls
_PYTHON_WORDS = frozenset({"as", "if", "in", "is", "or"})


class Program(NamedTuple):
    """The joined firmware, before it is laid out in files."""

    body: list[ast.stmt]
    exports: dict[str, dict[str, str | int]]
    """Each module's public names: their new names, or their constant values."""
    namespaces: list[str]
    """The classes that stand for modules."""


def link(sources: Mapping[str, bytes]) -> Program:
    """From sources by dotted name, with no annotations."""
    linker = _Linker({name: syntax.parse(source) for name, source in sources.items()})
    body = syntax.parse(linker.whole()).body
    exports = {name: linker.exports(name) for name in sources if name != PACKAGE}
    return Program(body, exports, list(linker.namespaces))


def _short_names(letters: str) -> Iterator[str]:
    words = ("".join(word) for size in count(1) for word in product(letters, repeat=size))
    return (word for word in words if word not in _PYTHON_WORDS)


def _lettered(names: Iterable[str]) -> dict[str, str]:
    return dict(zip(dict.fromkeys(names), _short_names(ascii_lowercase), strict=False))


def _is_ours(node: ast.AST) -> bool:
    return isinstance(node, ast.ImportFrom) and (node.module or "").startswith(PACKAGE)


def _walk_scope(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Without going into functions and classes."""
    for node in nodes:
        yield node
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield from _walk_scope(ast.iter_child_nodes(node))


def _bound(nodes: Iterable[ast.AST]) -> Iterator[str]:
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.arg(arg=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()) | ast.ExceptHandler(name=str(name)):
                yield name
            case ast.Import() | ast.ImportFrom() if not _is_ours(node):
                yield from (alias.asname or alias.name for alias in node.names)


def bound_names(lines: Iterable[ast.AST]) -> Iterator[str]:
    """The names that these statements give values in their own scope."""
    return _bound(_walk_scope(lines))


def _constant(node: ast.stmt) -> tuple[str, int] | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [ast.Constant(int(value))])):
            return name, value
    return None


Meaning = str | int | dict[str, "Meaning"] | None
"""Of a name: a new name, a constant, a module's names, or a module that this node lacks."""


class _Linker:
    def __init__(self, modules: dict[str, ast.Module]) -> None:
        self._modules = modules
        self._capitals = _short_names(ascii_uppercase)
        self._own: dict[str, dict[str, Meaning]] = {}
        self.namespaces: dict[str, str] = {}
        for name, tree in modules.items():
            constants = dict(filter(None, map(_constant, tree.body)))
            tree.body = [node for node in tree.body if not _constant(node)]
            names = dict.fromkeys(bound_names(tree.body))
            self._own[name] = {**{old: next(self._capitals) for old in names}, **constants}

    def exports(self, module: str) -> dict[str, str | int]:
        names = self._own[module].items()
        return {old: new for old, new in names if old[0] != "_" and isinstance(new, str | int)}

    def whole(self) -> str:
        body = [
            ast.unparse(_Renamer(self, self._own[name] | self.imports(tree)).visit(tree))
            for name, tree in self._modules.items()
        ]
        return "\n".join([*body, *self.namespaces.values()]) + "\n"

    def imports(self, tree: ast.AST) -> dict[str, Meaning]:
        found: dict[str, Meaning] = {}
        for node in filter(_is_ours, ast.walk(tree)):
            assert isinstance(node, ast.ImportFrom)
            for alias in node.names:
                names = self._own.get(node.module or "", {})
                module = self._own.get(f"{node.module}.{alias.name}")
                found[alias.asname or alias.name] = names.get(alias.name, module)
        return found

    def namespace(self, names: dict[str, Meaning]) -> str:
        """The name of a class that stands for a module, where that is used as a value."""
        name = next(self._capitals)
        public = (f" {old} = {new}\n" for old, new in names.items() if not old.startswith("_"))
        self.namespaces[name] = f"class {name}:\n{''.join(public)}"
        return name


class _Renamer(ast.NodeTransformer):
    def __init__(self, linker: _Linker, names: dict[str, Meaning]) -> None:
        self._linker = linker
        self._names = names
        self._private: dict[str, str] = {}
        self._members: dict[str, str] = {}
        self._in_function = self._in_class = False

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        node.name = self._renamed(node.name)
        attributes = [n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute)]
        private = (a for a in attributes if a.startswith("_") and not a.endswith("__"))
        self._private = _lettered(private)
        members = bound_names(node.body)
        self._members = {member: self._private.get(member, member) for member in members}
        self._in_class = True
        self.generic_visit(node)
        self._private, self._in_class = {}, False
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.name = self._renamed(node.name)
        if self._in_function:  # a closure shares the names of the function around it
            return self.generic_visit(node)
        outer = self._names
        inner = (child for part in ast.iter_child_nodes(node) for child in ast.walk(part))
        self._names = outer | _lettered(name for name in _bound(inner) if name not in _KEYWORDS)
        self._in_function = True
        self.generic_visit(node)
        self._names, self._in_function = outer, False
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        meaning = self._meaning(node.id)
        if isinstance(meaning, dict):
            meaning = self._linker.namespace(meaning)
        return self._expression(meaning, node.ctx)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name):
            module = self._meaning(node.value.id)
            if module is None or isinstance(module, dict):
                return self._expression(module and module[node.attr], node.ctx)
        node.attr = self._private.get(node.attr, node.attr)
        return self.generic_visit(node)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST:
        return ast.Pass() if _is_ours(node) else self.generic_visit(node)

    def visit_alias(self, node: ast.alias) -> ast.AST:
        return ast.alias(node.name, self._renamed(node.asname or node.name))

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(self._renamed(node.arg))

    def visit_Nonlocal(self, node: ast.Nonlocal) -> ast.AST:
        return ast.Nonlocal(list(map(self._renamed, node.names)))

    def visit_ExceptHandler(self, node: ast.ExceptHandler) -> ast.AST:
        node.name = node.name and self._renamed(node.name)
        return self.generic_visit(node)

    def _meaning(self, name: str) -> Meaning:
        if self._in_class and not self._in_function and name in self._members:
            return self._members[name]
        return self._names.get(name, name)

    def _renamed(self, name: str) -> str:
        return str(self._meaning(name))

    def _expression(self, meaning: Meaning, context: ast.expr_context) -> ast.AST:
        if isinstance(meaning, str):
            return ast.Name(meaning, context)
        assert not isinstance(meaning, dict)
        return ast.Constant(meaning)
