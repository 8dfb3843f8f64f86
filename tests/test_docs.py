"""The examples of the README and the manual. `python` and `console` blocks run; `sh` blocks hold
installations, long runs and clusters, so only their commands' options are checked."""

import re
import shlex
import shutil

import pytest
import typer

from ising_kuramoto_jax.cli.app import app
from ising_kuramoto_jax.readers.sweep_file import read_sweep_file
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    found = re.findall(r"(?:^|[ /])ising-kuramoto ([^&#\n]+)", text, re.M)
    return [shlex.split(line) for line in found]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, cli):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "page.toml").write_text(text, encoding="utf-8")
            assert read_sweep_file("page.toml").over
        elif language == "console":
            for arguments in commands(text):
                done = cli(*arguments)
                assert done.code == 0, done.err
        elif language == "sh":
            for name, *arguments in commands(text):
                typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
