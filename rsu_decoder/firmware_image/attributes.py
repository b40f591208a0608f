"""Gives the linked firmware's own attributes the names that its globals already have.

Each distinct name is an interned string in a radio's heap. Only a flashed build is treated so: the
simulator's driver reaches into a node by name.
"""

import ast
from collections.abc import Iterator
from dataclasses import fields

from rsu_decoder.firmware_image import vocabulary
from rsu_decoder.firmware_image.linker import Program, bound_names
from rsu_decoder.network.node_config import NodeConfig

_KEPT = {
    *("id", "max_payload", "send", "every", "counters"),  # an application's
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
    names = (
        name for name in _defined(classes) if name[2:] and name[0] != "_" and name not in _KEPT
    )
    short = dict(zip(dict.fromkeys(names), dict.fromkeys(bound_names(program.body)), strict=False))
    for node in (node for line in program.body for node in ast.walk(line)):
        if isinstance(node, ast.Attribute):
            node.attr = short.get(node.attr, node.attr)
    for member in (member for node in classes for member in node.body):
        match member:
            case ast.FunctionDef():
                member.name = short.get(member.name, member.name)
            case ast.Assign([ast.Name() as target]):
                target.id = short.get(target.id, target.id)


def _defined(classes: list[ast.ClassDef]) -> Iterator[str]:
    for definition in classes:
        yield from bound_names(definition.body)
        for node in ast.walk(definition):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr
