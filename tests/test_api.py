"""Every public call says what it takes and gives, and its example runs."""

import doctest
import inspect
from importlib import import_module

import cloudpickle
import pytest

import fem_epi

RESULTS = {
    "result": "Result",
    "reproduction": "Reproduction",
    "risk": "Risk",
    "report": "Report",
    "linearised": "LinearisedSystem",
    "simulation": "Simulation",
    "periodic": "PeriodicState",
    "front": "Front",
    "threshold": "Threshold",
    "sweep": "Sweep",
    "uncertainty": "Uncertainty",
    "control": "Control",
    "mesh": "MeshSummary",
}
# Users call these, where they only receive the classes above.
MADE_BY_USERS = [fem_epi.load, fem_epi.verify, fem_epi.Model, fem_epi.Problem, fem_epi.Scaling]
CLASSES = [
    *filter(inspect.isclass, MADE_BY_USERS),
    fem_epi.Fields,
    *(getattr(import_module(f"fem_epi.results.{module}"), name) for module, name in RESULTS.items()),
]
METHODS = [
    getattr(cls, name)
    for cls in CLASSES
    for name in vars(cls)
    if not name.startswith("_") and inspect.isroutine(getattr(cls, name))
]


def name_of(one):
    return one.__qualname__


@pytest.mark.parametrize("call", [*MADE_BY_USERS, *METHODS], ids=name_of)
def test_a_call_lists_its_parameters_and_result_and_has_an_example(call):
    text = inspect.getdoc(call)
    listed = {name.lstrip("*") for line in text.splitlines() for name in line.split(", ")}
    assert {name for name in inspect.signature(call).parameters if name[0] != "_"} - {"self"} <= listed
    assert inspect.isclass(call) or "Returns\n---" in text
    assert ">>> " in text


@pytest.mark.parametrize(
    "one",
    [one for one in dict.fromkeys([*MADE_BY_USERS, *CLASSES, *METHODS]) if ">>> " in (one.__doc__ or "")],
    ids=name_of,
)
def test_the_example_gives_what_it_shows(one, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(one.__doc__, {}, name_of(one), None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_an_eigenfunction_can_be_sent_to_another_process():
    eigenfunction = fem_epi.load("tong-lin").r0().eigenfunction
    sent = cloudpickle.loads(cloudpickle.dumps(eigenfunction))
    assert sent.at(0.37)["I"] == pytest.approx(eigenfunction.at(0.37)["I"], rel=1e-12)
