"""One line of the table: what a paper prints, what we compute, and what that must be."""

import math
from dataclasses import dataclass

# The bundled meshes and the default tolerance leave a relative error below this.
TOLERANCE = 5e-6


@dataclass(frozen=True)
class Reference:
    """What is known without the solver that is being tested."""

    kind: str
    text: str
    low: float
    high: float


def exactly(value: float, kind: str = "closed form", tolerance: float = TOLERANCE) -> Reference:
    slack = tolerance * abs(value)
    return Reference(kind, number(value), value - slack, value + slack)


def bounded(low: float = -math.inf, high: float = math.inf) -> Reference:
    if math.isfinite(low) and math.isfinite(high):
        return Reference("bounds", f"[{low:.4f}, {high:.4f}]", low, high)
    text = f">= {low:.7g}" if math.isfinite(low) else f"<= {high:.7g}"
    return Reference("bound", text, low, high)


def number(value: float) -> str:
    return f"{value:.6f}"


@dataclass(frozen=True)
class Row:
    example: str
    quantity: str
    # A number, a bound such as "> 1", or a word.
    printed: str
    ours: float
    reference: Reference
    # Why the paper differs, or what is amiss in its argument.
    cause: str = ""
    # What `ours` means in the paper's words, where it prints a word.
    word: str = ""

    @property
    def passed(self) -> bool:
        return self.reference.low <= self.ours <= self.reference.high

    @property
    def agrees(self) -> bool:
        """Whether the printed value holds, to one unit in its last digit."""
        if self.word:
            return self.word == self.printed
        relation, _, digits = self.printed.rpartition(" ")
        if relation:
            return (self.ours > float(digits)) == relation.startswith(">")
        return abs(self.ours - float(digits)) <= 10.0 ** -len(digits.partition(".")[2])
