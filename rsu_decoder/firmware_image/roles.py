"""Takes out of the firmware the branches that one node can never run.

A radio keeps its code in its heap. So every read of an attribute named as a field of `Role` becomes
that field's value, and conditions that this decides are dropped with their dead branches.
"""

import ast
from functools import lru_cache
from typing import NamedTuple

from rsu_decoder.common import syntax


class Role(NamedTuple):
    """Settings that only a new firmware image can change."""

    leaf: bool
    hmac: bool
    bench: bool


@lru_cache(128)
def for_role(source: bytes, role: Role) -> bytes:
    if not any(f".{name}".encode() in source for name in role._fields):
        return source
    return ast.unparse(_Folder(role).visit(syntax.parse(source))).encode() + b"\n"


def _decided(node: ast.AST) -> bool | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, bool) else None


class _Folder(ast.NodeTransformer):
    def __init__(self, role: Role) -> None:
        self._values = role._asdict()

    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        if getattr(node, "body", None) == [] and not isinstance(node, ast.Module):
            node.body = [ast.Pass()]  # type: ignore[attr-defined]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in self._values and isinstance(node.ctx, ast.Load):
            return ast.Constant(self._values[node.attr])
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        value = _decided(node.operand)
        return (
            ast.Constant(not value) if isinstance(node.op, ast.Not) and value is not None else node
        )

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        """Only a leading operand is folded, which never changes the value."""
        self.generic_visit(node)
        first, *rest = node.values
        if _decided(first) is None:
            return node
        if _decided(first) == isinstance(node.op, ast.Or):
            return first
        return ast.BoolOp(node.op, rest) if rest[1:] else rest[0]

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        value = _decided(node.test)
        return node if value is None else node.body if value else node.orelse

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        value = _decided(node.test)
        if value is None:
            return node
        kept = node.body if value else node.orelse
        return [line for line in kept if not isinstance(line, ast.Pass)]
