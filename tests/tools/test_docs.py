"""The manual's commands and links. A ```sh block runs; a ```console one needs a radio, or long."""

import os
import re
import shlex
import subprocess
import sysconfig
from pathlib import Path

import pytest
from cli import ncee
from ncee_tools.main import COMMANDS, parse

from tools import need

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def check_parses(line):
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    words = list(lexer)
    if words[:1] == ["ncee"]:
        ends = [at for at, word in enumerate(words) if word in ("|", ">", ">>", "&", "&&", ";")]
        assert parse(words[1 : min(ends, default=None)]).run


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pages_with("sh")
def test_a_pages_commands_run(page, tmp_path):
    for program in set(re.findall(r"\b(?:mosquitto\w*|tshark)\b", "".join(blocks(page, "sh")))):
        need(program)
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin"])
    done = subprocess.run(
        ["bash", "-e", "-c", "".join(blocks(page, "sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr.decode()


@pages_with("console")
def test_a_pages_other_commands_parse(page):
    for block in blocks(page, "console"):
        for line in re.findall(r"^\$ (.*)", block.replace("\\\n", " "), re.M):
            check_parses(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(command):
    examples = ncee(*command.split(), "--help").stdout.partition("example:\n")[2]
    assert f"ncee {command}" in examples
    for line in examples.splitlines():
        check_parses(line)


def test_help_imports_nothing_heavy():
    imports = ncee("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "argparse" in imports
    assert not re.search(r"numpy|digi|serial|tomlkit|tqdm", imports)
