import json
import shlex

import pytest
from click.testing import CliRunner

from fem_epi.cli import main

# Closed and uniform, so R0 is beta / gamma = 4 whatever the motion.
LAKE = """model = "sis"

[parameters]
d_S = 0.1
d_I = 0.1
beta = 2
gamma = 0.5

[domain]
shape = "interval"
bounds = [0, 1]
size = 0.03125

[motion]
rho = "1 + 0.2*sin(2*pi*t)"
period = 1
"""


@pytest.fixture(autouse=True)
def lake(tmp_path, monkeypatch):
    """Each test works in a folder of its own that holds lake.toml."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "lake.toml"
    path.write_text(LAKE)
    return path


@pytest.fixture
def command():
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.fixture
def answer(command):
    def parsed(line):
        done = command(f"{line} --json")
        assert done.exit_code == 0, done.stderr
        return json.loads(done.stdout)

    return parsed


@pytest.fixture
def refusal(command):
    def message(line):
        done = command(f"{line} --json")
        assert (done.exit_code, done.stdout) == (2, "")
        (said,) = done.stderr.splitlines()
        return said

    return message
