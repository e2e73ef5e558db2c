"""Lets a few factorisations serve many steps, each of which has its own matrix.

A step corrects a guess with the mean matrix of its block of steps. More corrections allow longer blocks, and
the cheapest mix that is stable is chosen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.solvers.invasion.full_space import Factors, FullSpace
from fem_epi.solvers.linear.direct import Solve

# The guess multiplies a zigzag in time by 15. Against that, slow modes have 5 times the frozen matrix.
_UNFROZEN, _ZIGZAG = 0.062, 5.12
_CORRECTIONS = np.array([1, 2, 3])
_SAMPLES = 9
# What a factorisation costs, in steps, if it is kept and if it is made again for each march.
_KEPT_COST, _REMADE_COST = 8, 60
# In 1, 2 and 3 dimensions: the unknowns that all kept factorisations together may have.
_KEPT = (5_000_000, 750_000, 60_000)


@dataclass(frozen=True, eq=False)
class Block:
    steps: Array
    corrections: int


class Frozen:
    def __init__(
        self,
        full: FullSpace,
        matrices: Callable[[Array], Iterator[Array]],
        count: int,
        shift: float,
        share: float,
    ):
        """`matrices` gives the entries of shift M - G at some of the `count` steps.

        `share` is the part of the memory for factorisations that it may take.
        """
        self._full, self._matrices, self._shift = full, matrices, shift
        self._room = share * _KEPT[full.problem.discrete.space.dimension - 1]
        self._kept: dict[Block, Factors] = {}
        self._blocks = [block for block in self._split(np.arange(count)) for _ in block.steps]

    def at(self, step: int, *, transposed: bool) -> tuple[Solve, int]:
        """The step's solver, and how many corrections it takes."""
        block = self._blocks[step]
        if block not in self._kept:
            self._make_room()
            samples = self._matrices(_sampled(block.steps, _SAMPLES if len(block.steps) > 40 else 3))
            self._kept[block] = self._full.factorised(_middle(samples))
        factors = self._kept[block]
        return factors.solves[transposed], max(block.corrections, _fewest_corrections(factors))

    def _make_room(self) -> None:
        """A march turns back where the last one ended, so the oldest is needed last."""
        bulks = [one.bulk for one in self._kept.values()]
        while bulks and sum(bulks) + bulks[-1] > self._room:
            del bulks[0], self._kept[next(iter(self._kept))]

    def _split(self, steps: Array) -> Iterator[Block]:
        if len(steps) == 1:
            yield Block(steps, 1)
            return
        samples = np.array(list(self._matrices(_sampled(steps, _SAMPLES))))
        diagonals = np.abs([self._full.matrix(entries).diagonal() for entries in samples])
        if (diagonals.max(axis=0) > 2 * diagonals.min(axis=0)).any():
            # No one matrix can then judge the changes in the others.
            for half in np.array_split(steps, 2):
                yield from self._split(half)
            return
        middle = _middle(iter(samples))
        factors = self._full.factorised(middle)
        parts, excess = np.ones(len(_CORRECTIONS)), self._excess(factors, samples - middle)
        if excess[0] > 1:
            steepest = self._excess(factors, np.diff(samples, axis=0)) * (len(samples) - 1) / 2
            parts = np.where(excess > 1, np.clip(np.ceil(steepest), 2, len(steps)), 1)
        remade = np.maximum(parts - max(self._room // factors.bulk, 1), 0)
        costs = (parts > 1) * (_KEPT_COST * parts + _REMADE_COST * remade)
        best = np.argmin(np.where(excess < np.inf, costs + _CORRECTIONS * len(steps), np.inf))
        for part in np.array_split(steps, int(parts[best])):
            block = Block(part, int(_CORRECTIONS[best]))
            if parts[best] == 1:
                self._kept[block] = factors
            yield block

    def _excess(self, factors: Factors, changes: Array) -> Array:
        """For each number of corrections: the largest change over what is stable, by the power method."""
        solve, change = factors.solves[0], self._full.matrix(changes[np.abs(changes).sum(axis=1).argmax()])
        vector = np.random.default_rng(0).uniform(-1, 1, self._full.size)
        for _ in range(6):
            vector = solve(change @ (vector / (np.linalg.norm(vector) + 1e-300)))
        size = np.linalg.norm(vector) + 1e-300
        resisted = vector - (1 - 1 / _ZIGZAG) * self._shift * solve(self._full.mass @ vector)
        share = np.clip(np.linalg.norm(resisted) / size, 1 / _ZIGZAG, 1)
        stable = np.minimum((_UNFROZEN / share) ** (1 / _CORRECTIONS), 0.45) - factors.left_over
        return np.where(_fewest_corrections(factors) <= _CORRECTIONS, size / stable, np.inf)


def _fewest_corrections(factors: Factors) -> int:
    """What a rough solver leaves is in the stiffest modes, where the guess is least stable."""
    return 1 if factors.left_over < _UNFROZEN else 2


def _middle(samples: Iterator[Array]) -> Array:
    """Of each entry's range."""
    low = high = next(samples)
    for entries in samples:
        low, high = np.minimum(low, entries), np.maximum(high, entries)
    return (low + high) / 2


def _sampled(steps: Array, count: int) -> Array:
    return np.unique(steps[np.linspace(0, len(steps) - 1, count).round().astype(int)])
