"""Reads and evaluates formulas without a mesh."""

from fem_epi.model.program import Program
from fem_epi.model.scope import Scope


def evaluate(expression, **values):
    program = Program([expression])
    given = program.intermediates({symbol: values[symbol.name] for symbol in program.inputs})
    return program.finish(given, values)[0]


def value_of(text, parameters=None, **values):
    return evaluate(Scope(parameters or {}, ["S", "I"]).read(text, "beta"), **values)
