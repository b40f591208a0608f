"""Who can hear whom, and when: path files, link tables and movement files."""

__all__ = [
    "link_file", "links", "mobility", "model", "movement_file", "numbering", "paths",
    "random_graphs", "track",
]  # fmt: skip
