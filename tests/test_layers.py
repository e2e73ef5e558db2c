import ast
from pathlib import Path

import pytest

import fem_epi

LAYERS = ["model", "geometry", "fem", "solvers", "studies", "output", "results", "verification", "cli"]
PACKAGE = Path(fem_epi.__file__).parent


def imported_layers(layer):
    found = set()
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_epi."):
                found.add(node.module.split(".")[1])
    return found & set(LAYERS) - {layer}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    assert imported_layers(layer) <= set(LAYERS[: LAYERS.index(layer)])


def test_geometry_knows_no_disease_and_output_solves_nothing():
    assert "model" not in imported_layers("geometry")
    assert not imported_layers("output") & {"solvers", "studies"}
