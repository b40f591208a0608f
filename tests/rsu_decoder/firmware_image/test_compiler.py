import pytest

from rsu_decoder.common.errors import InputError
from rsu_decoder.firmware_image.compiler import compile_image, compiler_for, strip_source
from rsu_decoder.firmware_image.sources import APP_FILE

IMAGE = {"main.py": b"import a  # start\n", "lib/a.py": b"x = 1\n"}


def needs(version):
    if not compiler_for(version):
        pytest.skip("the flash extra is not installed")


# The header's second byte is the version, by MicroPython's ".mpy files" page.
@pytest.mark.parametrize(("python", "version"), [((1, 12), 5), ((1, 18), 5), ((1, 20), 6)])
def test_the_bytecode_matches_the_radio(python, version):
    needs(python)
    files = compile_image(IMAGE, python)
    assert files.keys() == {"main.py", "lib/a.mpy"}
    assert files["lib/a.mpy"][:2] == bytes((ord("M"), version))
    assert files["lib/a.mpy"][3] == 31  # bits in a small integer
    if version == 5:
        assert not files["lib/a.mpy"][2] & 2  # Digi's build has no Unicode


@pytest.mark.parametrize("python", [None, (1, 11), (2, 0)])
def test_an_unknown_micropython_gets_source(python):
    app = b"# mine\ndef setup(node): pass\n"
    files = compile_image(IMAGE | {APP_FILE: app}, python)
    assert files == {"main.py": b"import a\n", "lib/a.py": b"x = 1\n", APP_FILE: app}


def test_an_application_too_new_for_the_radio_is_refused_with_its_line():
    needs((1, 12))
    with pytest.raises(InputError, match=r"the application.*line 2"):
        compile_image({APP_FILE: b"x = 1\nmatch x:\n case 1: pass\n"}, (1, 12))


def test_stripping_keeps_the_program():
    source = b'''"""Doc."""
TYPE_CHECKING = False
if TYPE_CHECKING:
    import absent
else:
    y: int = 2
class Empty:
    """Doc."""
    field: int
def f(a: "absent.A", *, b: int = 3) -> "absent.B":
    return a * b * y
'''
    stripped, scope = strip_source(source), {}
    exec(stripped, scope)
    assert scope["f"](7) == 42
    assert not any(word in stripped for word in (b"Doc", b"absent", b"TYPE_CHECKING", b"int"))
