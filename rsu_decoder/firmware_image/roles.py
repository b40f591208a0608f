"""Takes out of the firmware the branches that one node can never run.

A radio keeps its code in its heap. So every read of an attribute that is named in the node's role
becomes its value, and conditions that this decides are dropped with their dead branches.
"""

import ast
from functools import lru_cache

from rsu_decoder.common import syntax
from rsu_decoder.network.node_config import NodeConfig

Role = tuple[tuple[str, int | None], ...]
"""Settings that only a new firmware image can change, with their values."""


def role_of(config: NodeConfig) -> Role:
    names = ["leaf", "hmac", "bench", "downlink"]
    names += ["seal"] * (not config.bench)  # a bench tries every level
    names += [name for name in ("next_hop", "neighbours") if getattr(config, name) is None]
    return tuple((name, getattr(config, name)) for name in names)


@lru_cache(128)
def for_role(source: bytes, role: Role) -> bytes:
    if not any(f".{name}".encode() in source for name, _ in role):
        return source
    return ast.unparse(_Folder(role).visit(syntax.parse(source))).encode() + b"\n"


def _decided(node: ast.AST) -> bool | None:
    return bool(node.value) if isinstance(node, ast.Constant) else None


class _Folder(ast.NodeTransformer):
    def __init__(self, role: Role) -> None:
        self._values = dict(role)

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

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Compare(ast.Constant(left), [ast.Is() | ast.Eq()], [ast.Constant(right)]):
                return ast.Constant(left == right)
            case ast.Compare(ast.Constant(left), [ast.IsNot()], [ast.Constant(right)]):
                return ast.Constant(left != right)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        """Only leading operands are folded, which never changes the value."""
        self.generic_visit(node)
        values, is_or = node.values, isinstance(node.op, ast.Or)
        while values[1:] and _decided(values[0]) is not None:
            values = values[:1] if _decided(values[0]) == is_or else values[1:]
        return ast.BoolOp(node.op, values) if values[1:] else values[0]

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
