"""Names the relay or link that best explains what went wrong. docs/blame.md has the method."""

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.finding import Finding

__all__ = ["Finding", "findings"]
