import pytest
from roadside import edit, small_folder

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.daemon_settings import broker_url, web_address


@pytest.mark.parametrize(
    ("value", "address"),
    [
        (9000, "127.0.0.1:9000"),
        (":0", "127.0.0.1:0"),
        ("0.0.0.0", "0.0.0.0:8737"),
        ("http://LocalHost:81/", "localhost:81"),
        ("[::1]:81", "[::1]:81"),
    ],
)
def test_web_addresses(value, address):
    assert str(web_address(value)) == address


@pytest.mark.parametrize("value", [True, 1.5, "", "70000", "a b", "a..b", "::1", "x:y", "é", "[1]"])
def test_bad_web_addresses(value):
    with pytest.raises(ValueError, match="HOST:PORT"):
        web_address(value)


def test_broker_urls():
    assert broker_url("broker") == (("broker", 1883), False)
    assert broker_url("MQTTS://broker/") == (("broker", 8883), True)


@pytest.mark.parametrize(
    ("section", "line", "words"),
    [
        ("rsu", 'algoritm = "omp"', "did you mean 'algorithm'"),
        ("rsu", 'algorithm = "plomp"', "did you mean 'pl-omp'"),
        ("rsu", 'name = "a/#"', "letters, digits"),
        ("mqtt", 'topic = "$SYS"', "levels of letters"),
        ("mqtt", 'url = "http://broker"', "mqtt://HOST:PORT"),
        ("mqtt", 'url = "mqtt://me:hunter2@broker"', "no credentials"),
        ("mqtt", 'password = "hunter2"', "did you mean 'password_file'"),
        ("mqtt", 'password_file = "p"', "needs username"),
    ],
)
def test_a_bad_setting_names_its_line_and_no_secret(tmp_path, section, line, words):
    with pytest.raises(InputError, match=r"network.toml, line \d+") as caught:
        edit(small_folder(tmp_path), f"[{section}]", f"[{section}]\n{line}")
    assert words in str(caught.value)
    assert "hunter2" not in str(caught.value)
