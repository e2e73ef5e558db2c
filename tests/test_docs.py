"""Runs the examples of each page, in order, in an empty folder.

A toml block that starts with `# NAME.toml`, or a csv block that starts with `# NAME.csv`, is saved under that
name. A toml block that is a whole case must load. The python blocks of a page share their names. Of an sh
block, the `fem-epi` lines are run.
"""

import re
import shlex
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest

import fem_epi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w+)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks_of(page):
    return [
        (kind, textwrap.dedent(text)) for _, kind, text in BLOCK.findall(page.read_text(encoding="utf-8"))
    ]


def run_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        if line.strip().removeprefix("$ ").startswith(("fem-epi ", ".venv/bin/fem-epi ")):
            arguments = shlex.split(line.strip().removeprefix("$ "), comments=True)[1:]
            done = subprocess.run(
                [sys.executable, "-m", "fem_epi", *arguments], capture_output=True, text=True, timeout=600
            )
            assert done.returncode == 0, f"{line}\n{done.stderr}"


def save(kind, text):
    named = re.match(r"# ([\w.-]+\.(?:toml|csv))\n", text)
    path = Path(named[1] if named else f"unnamed.{kind}")
    path.write_text(text, encoding="utf-8")
    if (
        kind == "toml"
        and "domain" in (tables := tomllib.loads(text))
        and tables.keys() & {"model", "species"}
    ):
        assert fem_epi.load(path).mesh().cells > 0


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, text in blocks_of(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh":
            run_commands(text)
        elif kind in ("toml", "csv"):
            save(kind, text)
