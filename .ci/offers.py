"""Fails if a subpackage's module is imported from outside it, and is not in its __all__."""

import sys
from importlib import import_module

import grimp

PACKAGES = ("rsu_decoder", "testbed", "ncee_tools")


def private_imports() -> list[str]:
    graph, found = grimp.build_graph(*PACKAGES, cache_dir=None), []
    for importer in sorted(graph.modules):
        for imported in graph.find_modules_directly_imported_by(importer):
            parts = imported.split(".")
            if len(parts) > 2 and importer.split(".")[:2] != parts[:2]:
                subpackage = ".".join(parts[:2])
                if parts[2] not in getattr(import_module(subpackage), "__all__", ()):
                    found.append(
                        f"{importer} imports {imported}, which {subpackage} does not offer"
                    )
    return found


sys.exit("\n".join(private_imports()) or 0)
