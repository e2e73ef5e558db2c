"""Sizes past which input is refused before anything large is allocated. See docs/limits.md."""

FORMULA_LENGTH = 10_000
FORMULA_NESTING = 40
FORMULA_TERMS = 20_000
POWER = 1_000
SPECIES = 40
CELLS = 5_000_000
FRAMES = 10_000
SWEEP_POINTS = 1_000_000
