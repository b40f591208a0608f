import sys

from cli import NCEE, json_lines
from roadside import small_folder

from rsu_decoder.common.progress import silent
from testbed.benches.daemon.load import load_row

# An output that keeps every record, added in the way that any output is.
LEAKY = """
import sys
from ncee_tools.main import main
from rsu_decoder.outputs.listener import OUTPUTS, Listener

class Leak(Listener):
    kept = []
    def on_records(self, records, reports):
        self.kept += [(record, record.to_json()) for record in records]

OUTPUTS["__main__:Leak"] = lambda context: True
sys.exit(main())
"""


def test_a_short_run_loses_nothing_and_is_timed():
    load, escaped, plain = json_lines("bench", "daemon", "--packets", 2000, "--layout", "--json")
    assert load["stored"] == load["right_and_in_order"] == load["with_values"] == 2000
    assert load["mb_at_tenth"] > 10 < load["mb_at_end"]
    assert (escaped["api_mode"], escaped["decoded"]) == (2, 2000)
    assert plain["decoded"] >= 0.998 * 2000
    rows = load["latency"]
    assert [(row["to"], row["per_s"] > 100) for row in rows] == [
        (output, is_fast) for output in ("stdout", "mqtt") for is_fast in (False, True)
    ]
    assert all(0 < row["median_ms"] <= row["p99_ms"] for row in rows)


def test_memory_stays_flat_and_a_leak_would_show(tmp_path):
    def growth_mb(name, command):
        row = load_row(small_folder(tmp_path / name, scheme="list"), command, 10_000, 0, silent)
        return row["mb_at_end"] - row["mb_at_tenth"]

    assert growth_mb("sound", NCEE) < 9 < growth_mb("leaky", [sys.executable, "-c", LEAKY])
