"""Gives the linked firmware's attributes the short names of its globals, and drops unused methods.

Each distinct name is an interned string in a radio's heap. Only a flashed build is treated so: the
simulator reaches into a node by name.
"""

import ast
from collections.abc import Iterator
from dataclasses import fields
from itertools import product
from string import ascii_uppercase
from typing import TypeGuard

from rsu_decoder.firmware_image import vocabulary
from rsu_decoder.firmware_image.linker import Program, bound_names
from rsu_decoder.network.node_config import NodeConfig

_KEPT = {
    *("id", "max_payload", "send", "every", "counters", "on_message"),  # an application's
    *("field_bytes", "edge", "steps"),  # the self-test's
    *(field.name for field in fields(NodeConfig)),
    *vocabulary.ATTRIBUTES,
}


def shorten_attributes(program: Program) -> None:
    classes = [
        node
        for node in program.body
        if isinstance(node, ast.ClassDef) and node.name not in program.namespaces
    ]
    read = {node.attr for line in program.body for node in ast.walk(line) if _is_read(node)}
    for definition in classes:
        definition.body = [line for line in definition.body if not _is_unused(line, read | _KEPT)]
    names = (
        name for name in _defined(classes) if name[2:] and name[0] != "_" and name not in _KEPT
    )
    spare = (
        name for size in (1, 2) for name in map("".join, product(ascii_uppercase, repeat=size))
    )
    short = dict(zip(dict.fromkeys(names), spare, strict=False))
    for node in (node for line in program.body for node in ast.walk(line)):
        if isinstance(node, ast.Attribute):
            node.attr = short.get(node.attr, node.attr)
    for member in (member for node in classes for member in node.body):
        match member:
            case ast.FunctionDef():
                member.name = short.get(member.name, member.name)
            case ast.Assign([ast.Name() as target]):
                target.id = short.get(target.id, target.id)


def _is_read(node: ast.AST) -> TypeGuard[ast.Attribute]:
    return isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)


def _is_unused(line: ast.stmt, read: set[str]) -> bool:
    """A method that only a bench, or a node with other settings, would call."""
    return isinstance(line, ast.FunctionDef) and line.name not in read and line.name[0] != "_"


def _defined(classes: list[ast.ClassDef]) -> Iterator[str]:
    for definition in classes:
        yield from bound_names(definition.body)
        for node in ast.walk(definition):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr
