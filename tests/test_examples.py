"""The examples for researchers. own_algorithm.py is run by the tests of the accuracy bench."""

import re
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_sweep_shows_better_links_as_quicker_and_plots_that(tmp_path):
    command = [sys.executable, EXAMPLES / "sweep_link_quality.py", tmp_path / "sweep.png"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    delivered, medians = zip(*re.findall(r"([\d.]+)% .* ([\d.]+) ms", said), strict=True)
    assert float(delivered[0]) < float(delivered[-1]) == 100
    assert sorted(medians, key=float, reverse=True) == list(medians)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
