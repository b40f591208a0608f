"""Lays the linked firmware out in modules.

For bytecode it is one module, the package itself. A radio has not the heap to compile so much at
once, so source comes in parts, which the package imports one after another: each import inside
another takes C stack. Each original module stays as a stub that offers its public names. A
flashed node imports none of them, and so pays for none.
"""

import ast
from collections.abc import Iterable

from rsu_decoder.common import syntax
from rsu_decoder.firmware_image.boot_code import boot_marker, boot_only
from rsu_decoder.firmware_image.linker import PACKAGE, Program, bound_names

_PART_NODES = 800  # of the syntax tree, which is what fills the heap while a radio compiles


def lay_out(program: Program, *, in_parts: bool) -> dict[str, bytes]:
    """Sources by dotted name."""
    body = [line for line in program.body if not isinstance(line, ast.Pass)]
    parts = _split(body) if in_parts else {PACKAGE: body}
    home = {name: part for part, lines in parts.items() for name in bound_names(lines)}
    # A part imports names from the parts before it, and is handed those from the parts after it.
    borrowed = {
        part: [name for name in _mentioned(lines) if home.get(name, part) != part]
        for part, lines in parts.items()
    }
    if marker := boot_marker(program):
        doomed = boot_only(body, marker, program.namespaces)
        lines = parts[home[marker]]
        at = [getattr(line, "name", None) for line in lines].index(marker)
        lines[at] = _deleter(marker, doomed, home, borrowed)
    texts, handed = {}, []
    for part, lines in parts.items():
        imports = []
        for name in borrowed[part]:
            if home[name] in texts:
                imports.append(f"from {home[name]} import {name}")
            else:
                handed.append(f"{part}.{name} = {home[name]}.{name}")
        texts[part] = [*imports, *map(ast.unparse, lines)]
    if in_parts:
        texts[PACKAGE] = [*(f"import {part}" for part in parts), *handed]
    for module, names in program.exports.items():
        texts[module] = [
            f"{old} = {new}" if isinstance(new, int) else f"from {home[new]} import {new} as {old}"
            for old, new in names.items()
            if isinstance(new, int) or new in home
        ]
    return {name: "".join(f"{line}\n" for line in text).encode() for name, text in texts.items()}


def _split(body: list[ast.stmt]) -> dict[str, list[ast.stmt]]:
    parts: list[list[ast.stmt]] = [[]]
    nodes = 0
    for line in body:
        size = sum(not isinstance(node, ast.expr_context) for node in ast.walk(line))
        if parts[-1] and nodes + size > _PART_NODES:
            parts, nodes = [*parts, []], 0
        parts[-1].append(line)
        nodes += size
    return {f"{PACKAGE}.p{number}": lines for number, lines in enumerate(parts)}


def _mentioned(lines: Iterable[ast.stmt]) -> list[str]:
    nodes = (node for line in lines for node in ast.walk(line))
    read = (node for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load))
    return sorted({node.id for node in read})


def _deleter(
    name: str, doomed: list[str], home: dict[str, str], borrowed: dict[str, list[str]]
) -> ast.stmt:
    """The function that lets go of each of `doomed` in every part that has it.

    It assigns None, since MicroPython's `del` leaves a method's value in its class's table.
    """
    targets = [f"{home[target.partition('.')[0]]}.{target}" for target in doomed]
    targets += [
        f"{part}.{one}" for part, names in borrowed.items() for one in names if one in doomed
    ]
    return syntax.parse(f"def {name}():\n import {PACKAGE}\n {' = '.join(targets)} = None").body[0]
