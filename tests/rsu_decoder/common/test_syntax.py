import ast
import gc

from rsu_decoder.common import syntax


def test_a_collection_that_leads_to_another_parse_does_not_break_ours():
    def parse_meanwhile(phase, info):
        ast.parse("1")

    gc.enable()
    gc.callbacks.append(parse_meanwhile)
    try:
        tree = syntax.parse("x = [1, 2]\n" * 2000)
    finally:
        gc.callbacks.remove(parse_meanwhile)
    assert len(tree.body) == 2000
    assert gc.isenabled()
