"""Files in the formats of earlier releases, which must open in every later one."""

import hashlib
import json
import shutil
from pathlib import Path

from pytest import approx

import fem_epi

FORMATS = Path(__file__).parent / "formats"


def test_a_first_release_case_with_its_own_model():
    # The sine mode of an interval 2 pi long, with drift.
    loss = 0.1 / 4 + 0.2**2 / (4 * 0.1)
    expected = 8 * 2 / ((2.5 + loss) * (1.5 + loss))
    assert fem_epi.load(FORMATS / "case-1.toml").r0().value == approx(expected, rel=1e-6)


def test_a_first_release_case_with_an_outline_and_a_series():
    result = fem_epi.load(FORMATS / "measured-1.toml").r0()
    assert (result.value, result.measure) == approx((4, 3))
    assert result.eigenfunction.points(2).max() == approx(2 * 4)


def test_a_first_release_manifest_still_tells_which_files_may_go(answer):
    Path("out").mkdir()
    shutil.copy(FORMATS / "manifest-1.json", "out/fem-epi-mesh.json")
    for name in ("mesh.msh", "mesh.png", "measured-motion.png", "notes.txt"):
        Path("out", name).write_text("old")
    answer("mesh lake.toml --out out")
    unchanged = {file.name: file.read_bytes() == b"old" for file in Path("out").iterdir()}
    assert unchanged == {"fem-epi-mesh.json": False, "mesh.msh": False, "mesh.png": False, "notes.txt": True}


def test_a_manifest_still_has_every_key_and_records_the_resolved_case(answer):
    answer(f"mesh '{FORMATS / 'measured-1.toml'}' --set beta=3 --out out")
    old = json.loads((FORMATS / "manifest-1.json").read_text())
    new = json.loads(Path("out/fem-epi-mesh.json").read_text())
    assert new.keys() >= old.keys()
    assert new["case"].keys() >= old["case"].keys()
    assert new["case"]["parameters"] == old["case"]["parameters"] | {"beta": 3}
    assert new["versions"]["fem_epi"] == fem_epi.__version__
    digest = hashlib.sha256((FORMATS / "measured-1.csv").read_bytes()).hexdigest()
    assert new["case"]["sha256"]["measured-1.csv"] == digest
