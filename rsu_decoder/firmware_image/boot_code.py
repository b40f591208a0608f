"""Finds the functions of the linked firmware that only its boot runs.

A radio keeps bytecode in its heap, so the firmware lets go of these once it is up. What counts as
running is generous: every method but __init__, every nested function, every function that is used
as a value, and whatever those mention. Deleting too little only costs heap.
"""

import ast
from collections.abc import Collection, Iterator
from typing import TypeGuard

from rsu_decoder.firmware_image.linker import PACKAGE, Program


def lasting_code(program: Program) -> Iterator[ast.AST]:
    """What stays in the heap once the node is up."""
    marker = boot_marker(program)
    doomed = boot_only(program.body, marker, program.namespaces) if marker else []
    for node in program.body:
        parts, owner = (
            (node.body, f"{node.name}.") if isinstance(node, ast.ClassDef) else ([node], "")
        )
        for part in parts:
            if isinstance(part, ast.FunctionDef) and owner + part.name in doomed:
                yield from (line for line in part.body if isinstance(line, ast.FunctionDef))
            else:
                yield part


def boot_marker(program: Program) -> str | None:
    """The new name of the function that the firmware calls when its boot is over."""
    marker = program.exports.get(f"{PACKAGE}.compat", {}).get("free_boot_code")
    return marker if isinstance(marker, str) else None


def boot_only(body: list[ast.stmt], marker: str, namespaces: Collection[str]) -> list[str]:
    """What may be let go once the function `marker` is called: F, Class.__init__, Space.name.

    `namespaces` are the classes that stand for modules.
    """
    units: dict[str, list[ast.stmt]] = {}  # by the name that makes each run
    targets: dict[str, str] = {}
    members: list[tuple[str, str, str]] = []
    pending: list[ast.AST] = []
    for node in body:
        if isinstance(node, ast.FunctionDef):
            units[node.name], targets[node.name] = node.body, node.name
            pending += _after_call(node.body, marker)
        elif isinstance(node, ast.ClassDef) and node.name in namespaces:
            members += [(node.name, *_assignment(line)) for line in node.body]
        elif isinstance(node, ast.ClassDef):
            for method in (part for part in node.body if isinstance(part, ast.FunctionDef)):
                if method.name == "__init__":
                    units[node.name], targets[node.name] = method.body, f"{node.name}.__init__"
                else:
                    pending.append(method)
    code = [node for node in body if getattr(node, "name", None) not in namespaces]
    pending += (name for name in _escaping(code) if name.id not in namespaces)
    pending += (inner for lines in units.values() for inner in _nested(lines))
    names: set[str] = set()
    attributes: set[str] = set()
    while pending:
        for part in ast.walk(pending.pop()):
            if isinstance(part, ast.Attribute) and part.attr not in attributes:
                attributes.add(part.attr)
                pending += (
                    ast.Name(value, ast.Load()) for _, name, value in members if name == part.attr
                )
            elif _is_read(part) and part.id not in names:
                names.add(part.id)
                pending += units.get(part.id, ())
    spent = [space for space in namespaces if space not in names]
    unused = spent + [
        f"{space}.{name}"
        for space, name, _ in members
        if name not in attributes and space not in spent
    ]
    return unused + [target for name, target in targets.items() if name not in names]


def _is_read(node: ast.AST) -> TypeGuard[ast.Name]:
    """A class's member may be given the same short name as a function."""
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)


def _assignment(line: ast.stmt) -> tuple[str, str]:
    assert isinstance(line, ast.Assign)
    return ast.unparse(line.targets[0]), ast.unparse(line.value)


def _after_call(lines: list[ast.stmt], function: str) -> list[ast.stmt]:
    for at, line in enumerate(lines):
        match line:
            case ast.Expr(ast.Call(ast.Name(name))) if name == function:
                return lines[at + 1 :]
    return []


def _escaping(code: list[ast.stmt]) -> Iterator[ast.Name]:
    """Names that are read for anything but a call."""
    nodes = [node for line in code for node in ast.walk(line)]
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return (node for node in nodes if _is_read(node) and id(node) not in called)


def _nested(lines: list[ast.stmt]) -> Iterator[ast.AST]:
    nodes = (node for line in lines for node in ast.walk(line))
    return (node for node in nodes if isinstance(node, ast.FunctionDef | ast.Lambda))
