import re
from pathlib import Path

import pytest
from pytest import approx

import fem_epi
from fem_epi import limits

TRIANGLE = "MeshVersionFormatted 1\nDimension 2\nVertices 3\n0 0 0\n3 0 0\n0 4 0\nTriangles 1\n1 2 3 0\n"
SHAPE = 'shape = "interval"\nbounds = [0, 1]'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_encoding_and_line_end_gives_the_same_case(lake, answer, encoding, line_end):
    text = "# Étang\n" + lake.read_text().replace("beta = 2", 'beta = "3 – 1"')
    lake.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert answer("r0 lake.toml")["r0"] == approx(4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("beta = 2", 'beta = "2"'),
        ("beta = 2", "β = 2"),
        ("beta = 2", '"β" = "4·γ"'),
        ("beta = 2", "beta\u00a0= “3 − 1”"),
        ("[0, 1]", "[−1, 1]"),
        ('"sis"', '"SIS"'),
        ("model", "```toml\nmodel"),
    ],
)
def test_what_word_processors_and_habits_do_is_understood(lake, answer, old, new):
    lake.write_text(lake.read_text().replace(old, new), encoding="utf-8")
    assert answer("r0 lake.toml")["r0"] == approx(4)


@pytest.mark.parametrize("name", ["new/tri.mesh", r"new\tri.mesh", r"new\\tri.mesh", r".\new\.\tri.mesh"])
def test_paths_are_relative_to_the_case_with_either_slash(lake, answer, name):
    Path("study/new").mkdir(parents=True)
    Path("study/new/tri.mesh").write_text(TRIANGLE)
    Path("study/case.toml").write_text(lake.read_text().replace(SHAPE, f'file = "{name}"'))
    assert answer("mesh study/case.toml")["measure"] == approx(6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma = 0.5", "gamma = 0,5", "line 7.*decimals with a point"),
        ("gamma = 0.5", "gamma = .5", "digit on both sides"),
        ("gamma = 0.5", "gamma = 1/2", "needs quotes"),
        ("gamma = 0.5", "gamma = 0.5\ngamma = 1", "repeats an earlier key"),
        ("gamma = 0.5", "gamma = true", "parameters.gamma: expected a number"),
        ("gamma = 0.5", "", "needs a value for gamma"),
        ("[motion]", "[motoin]", 'Did you mean "motion"'),
        ("period", "periode", 'motion.periode: .*Did you mean "period"'),
        ("period = 1", 'period = 1\ninfected = ["I"]', "belongs at the top"),
        ('model = "sis"', "", "name a built-in model"),
        ("bounds = [0, 1]", "", "domain.bounds: is needed"),
        ("bounds = [0, 1]", "radius = 1", "domain.radius: does not apply"),
        ("bounds = [0, 1]", 'file = "a.msh"', "either shape or file"),
        ("period = 1", 'period = 1\nseries = "a.csv"', "either rho or series"),
        ("period = 1", 'period = 1\nmeasure = "area"', "only with motion.series"),
        ("period = 1", "", "motion.period is needed"),
        ("[0, 1]", "[" * 5000, "nest past the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_file_and_its_cure(lake, refusal, old, new, message):
    lake.write_text(lake.read_text().replace(old, new))
    assert re.match(f"error: lake.toml: .*{message}", refusal("r0 lake.toml"))


def test_a_file_that_is_no_case_is_refused(lake, refusal, monkeypatch):
    Path("tri.mesh").write_text(TRIANGLE)
    assert "Name it as domain.file" in refusal("r0 tri.mesh")
    assert "missing" in refusal("r0 pond.toml")
    assert 'Did you mean "lake.toml"' in refusal("r0 lake")
    assert 'Did you mean "poyang"' in refusal("r0 poyng")
    monkeypatch.setattr(limits, "CASE_BYTES", 10)
    assert "larger than the limit" in refusal("r0 lake.toml")


def test_a_built_in_model_takes_further_terms_and_species(lake, answer):
    extra = '[species.I]\nreaction = "-gamma*I - 0.5*I"\n[species.dead]\nreaction = "0.5*I"\n'
    lake.write_text(lake.read_text() + extra)
    assert answer("r0 lake.toml")["r0"] == approx(2)


def test_a_species_that_looks_like_a_slip_is_warned_of(lake):
    lake.write_text(lake.read_text() + "[species.i]\ndiffusion = 1\n")
    with pytest.warns(fem_epi.FemEpiWarning, match='new species, beside the "I"'):
        fem_epi.load(lake)
