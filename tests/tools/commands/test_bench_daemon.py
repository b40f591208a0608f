from cli import json_lines


def test_a_short_run_loses_nothing():
    load, escaped, plain = json_lines("bench", "daemon", "--packets", 2000, "--json")
    assert load["stored"] == load["right_and_in_order"] == 2000
    assert load["mb_at_tenth"] > 10 < load["mb_at_end"]
    assert (escaped["api_mode"], escaped["decoded"]) == (2, 2000)
    assert plain["decoded"] >= 0.998 * 2000
