"""The derivatives by many parameters in one pass, so that their cost grows only as the formulas do.

Each parameter gets a dial, and each coefficient is differentiated from its root down to all dials at once.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.case.case import Case
from fem_epi.errors import FemEpiError, holding_warnings
from fem_epi.fem.quadrature import Quadrature
from fem_epi.fem.sources import Source, Sources
from fem_epi.model.functions import Above, Floor, Remainder, Where
from fem_epi.model.linearisation import linearise
from fem_epi.model.program import Program
from fem_epi.model.symbols import ONE, ZERO, Dial
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.studies.sensitivity.influence import Influence, Lever

_VALUES_AT_ONCE = 20_000_000
# A longer product is divided by one factor, in place of multiplying all the others.
_LONG_PRODUCT = 12


@dataclass(frozen=True)
class _Setting(Source):
    value: float

    def values(self, sources: Sources, quadrature: Quadrature, times: Array) -> Array:
        return np.full((1, 1, 1), self.value)


def all_at_once(
    given: Case, analysis: Analysis, influence: Influence, zeros: set[str], with_zeros: bool = True
) -> dict[str, float]:
    """dR0 by the log of each parameter, or by one of `zeros` itself, if it acts only in coefficients."""
    settings = {
        name: float(name not in zeros) for name in given.model.parameters if with_zeros or name not in zeros
    }
    case = replace(given.changed(dict.fromkeys(zeros, 1)) if with_zeros and zeros else given, dials=settings)
    found = dict.fromkeys(settings, 0.0) | dict.fromkeys(case.fixed_dials(), np.nan)
    try:
        with holding_warnings():
            discrete = case.discretise_like(analysis.discrete)
            sources = discrete.sources.adding({Dial(name): _Setting(one) for name, one in settings.items()})
            discrete = replace(discrete, sources=sources).around(analysis.background)
            if not Analysis(discrete).hosts <= analysis.hosts:
                # Some of the zeros bring in new hosts, so they stay as they are.
                return all_at_once(given, analysis, influence, zeros, False) if with_zeros else {}
            infected = Linearised.of(discrete, linearise(discrete.equations, discrete.present), {})
            levers = (
                influence.of_infected(infected),
                influence.of_hosts(discrete, lambda one: one.expression.has(Dial)),
            )
            for lever in chain(*levers):
                for name, change in _changes(lever):
                    found[name] += change
    except FemEpiError:
        return {}
    return {name: value for name, value in found.items() if np.isfinite(value)}


def _changes(lever: Lever) -> Iterator[tuple[str, float]]:
    """What a unit of each dial does to R0 through this lever."""
    names, program = _gradient(lever.coefficient.expression)
    if not names:
        return
    sources, whole, times, weights = (
        lever.coefficient.sources,
        lever.coefficient.quadrature,
        lever.times,
        lever.weights(),
    )
    # Most parts of a long formula vary only in space, so a row takes far less memory than it might.
    given = sum(map(np.size, sources.given(program, whole.subset(slice(1)), times)))
    count = max(1, _VALUES_AT_ONCE // (given + program.steps_with_state * weights[:, 0].size))
    for rows in (slice(first, first + count) for first in range(0, len(whole), count)):
        points, background = whole.subset(rows), sources.background
        state = {name: background(name, times, points) for name in program.species} if background else {}
        own = np.ascontiguousarray(weights[:, rows])
        for name, slope in zip(
            names, program.finish(sources.given(program, points, times), state), strict=True
        ):
            yield name, float(np.einsum("trp,trp->", own, np.broadcast_to(slope, own.shape)))


@lru_cache(maxsize=8)
def _gradient(expression: sympy.Expr) -> tuple[list[str], Program]:
    """The dials in `expression`, and its derivative by each. It is nan for one that moves a jump."""
    order = _dialled_nodes(expression)
    parts: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list, {expression: [ONE]})
    for node in reversed(order):
        outer = sympy.Add(*parts[node])
        for index, argument in enumerate(node.args):
            if argument in order:
                parts[argument].append(_chained(outer, node, index))
    dials = [node for node in order if isinstance(node, Dial)]
    return [dial.name for dial in dials], Program([sympy.Add(*parts[dial]) for dial in dials])


def _dialled_nodes(expression: sympy.Expr) -> dict[sympy.Expr, None]:
    """Those that hold a dial, each after its arguments."""
    found: dict[sympy.Expr, None] = {}
    for node in sympy.postorder_traversal(expression):
        if isinstance(node, Dial) or any(argument in found for argument in node.args):
            found[node] = None
    return found


def _chained(outer: sympy.Expr, node: sympy.Expr, index: int) -> sympy.Expr:
    """`outer` times the node's derivative by one of its arguments."""
    arguments = node.args
    if node.is_Add:
        return outer
    if node.is_Mul:
        if len(arguments) > _LONG_PRODUCT:
            return sympy.Mul(outer, node, 1 / arguments[index], evaluate=False)
        return sympy.Mul(outer, *arguments[:index], *arguments[index + 1 :])
    if node.is_Pow:
        return outer * node.exp * node.base ** (node.exp - 1)
    if isinstance(node, Where):
        return (sympy.nan, Where(arguments[0], outer, ZERO), Where(arguments[0], ZERO, outer))[index]
    return sympy.nan if isinstance(node, Above | Floor | Remainder) else outer * node.fdiff(index + 1)
