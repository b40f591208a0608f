"""Fails if a room's module is imported from outside it, and is not in the room's __all__."""

import sys
from importlib import import_module

import grimp

PACKAGES = ("rsu_decoder", "testbed", "ncee_tools")


def trespasses() -> list[str]:
    graph, found = grimp.build_graph(*PACKAGES, cache_dir=None), []
    for importer in sorted(graph.modules):
        for imported in graph.find_modules_directly_imported_by(importer):
            parts = imported.split(".")
            if len(parts) > 2 and importer.split(".")[:2] != parts[:2]:
                room = ".".join(parts[:2])
                if parts[2] not in getattr(import_module(room), "__all__", ()):
                    found.append(f"{importer} imports {imported}, which {room} does not offer")
    return found


sys.exit("\n".join(trespasses()) or 0)
