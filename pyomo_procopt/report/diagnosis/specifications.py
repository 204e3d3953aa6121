"""The fixed variables behind some constraints, and how likely each is to be a specification.

The mathematics cannot tell which of several specifications is the mistaken one, so the traces that
an edit leaves in a model decide the order in which they are listed.
"""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint
from pyomo.network import Port

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.report.diagnosis.survey import Survey
from pyomo_procopt.tape.folding import fold
from pyomo_procopt.tape.functions import Functions
from pyomo_procopt.tape.terms import Terms

_MOST_DISTURBED = 0.2


class Fixed(NamedTuple):
    variable: Any
    value: float
    slope: float  # of the weighted sum of the constraints
    uses: int
    disturbed: bool  # the start violates most of the constraints that use it


def fixed_in(
    survey: Survey, numbers: Ints, x: Floats, weights: Floats, disturbed: Bools
) -> list[Fixed]:
    """For the constraints with these places in the reading. Mere data are left out."""
    problem, reading = survey.problem, survey.problem.reading
    graph, values = reading.graph, problem.folded.values.copy()
    values[problem.functions.variables] = x[: survey.n_variables]
    inputs, fixed = np.nan_to_num(values[graph.inputs]), np.zeros(len(graph.inputs), bool)
    fixed[reading.is_variable] = [v.fixed for v in reading.variables]
    fixed[problem.structure.input_numbers] = ~survey.is_free[: survey.n_variables]
    if not (fixed.any() and len(numbers)):
        return []
    roots = Terms(
        np.tile(np.arange(len(numbers)), 2),
        np.concatenate((reading.plus[numbers], reading.minus[numbers])),
        np.repeat([1.0, -1.0], len(numbers)),
    )
    folded = fold(graph, reading.constants, inputs, fixed)
    functions = Functions(graph, folded, roots, len(numbers))
    point = np.append(folded.values[functions.variables], np.zeros(functions.n_defined))
    slopes, uses, misfits = _totals(functions, point, weights, disturbed)
    found = [reading.inputs[k] for k in graph.inputs.searchsorted(functions.variables)]
    is_data = _DataTest(problem.model)
    return [
        Fixed(variable, point[k], slopes[k], int(uses[k]), bool(2 * misfits[k] > uses[k]))
        for k, variable in enumerate(found)
        if not is_data(variable)
    ]


def fixed_in_rows(survey: Survey, rows: Ints, x: Floats, y: Floats) -> list[Fixed]:
    numbers = survey.problem.structure.constraint_numbers
    rows = rows[rows < len(numbers)]
    return fixed_in(survey, numbers[rows], x, y[rows], survey.disturbed[rows])


def edited(survey: Survey) -> list[Any]:
    """In a start that satisfies nearly all rows: the fixed variables whose rows it mostly violates,
    then the specifications that it violates."""
    disturbed = survey.disturbed[: survey.n_rows]
    if not 0 < np.count_nonzero(disturbed) <= _MOST_DISTURBED * len(disturbed):
        return []
    fixed = fixed_in_rows(survey, np.arange(len(disturbed)), survey.given, np.ones(len(disturbed)))
    stated = (survey.disturbed & survey.is_specification).nonzero()[0]
    return [*(one.variable for one in fixed if one.disturbed), *survey.constraints(stated)]


def _totals(functions: Functions, point: Floats, weights: Floats, marked: Bools) -> Floats:
    """For each column: its weighted slope, its number of rows, and of marked ones."""
    (rows, cols), entries = functions.jacobian_pattern, np.nan_to_num(functions.jacobian(point))
    own = np.array([weights, np.ones(len(weights)), marked], float)
    factors = np.array([entries, np.ones(len(rows)), np.ones(len(rows))])
    direct, totals = rows < len(weights), np.zeros((3, len(point)))
    np.add.at(totals.T, cols[direct], (own[:, rows[direct]] * factors[:, direct]).T)
    for k in reversed(range(functions.n_defined)):  # the chain rule through defined variables
        part = slice(*rows.searchsorted([len(weights) + k, len(weights) + k + 1]))
        totals[:, cols[part]] += totals[:, [len(functions.variables) + k]] * factors[:, part]
    return totals


class _DataTest:
    """A fixed variable is data, such as a coefficient of a property package, if it is on a
    sub-block that has no constraints and none of whose variables is in a port."""

    def __init__(self, model: Any) -> None:
        self._model, self._verdicts = model, dict[int, bool]()
        self._ported: set[int] | None = None

    def __call__(self, variable: Any) -> bool:
        block = variable.parent_block()
        if id(block) not in self._verdicts:
            self._verdicts[id(block)] = (
                block is not None
                and block is not self._model
                and Constraint not in block.collect_ctypes()
                and id(block) not in self._with_ports()
            )
        return self._verdicts[id(block)]

    def _with_ports(self) -> set[int]:
        if self._ported is None:
            self._ported = {id(v.parent_block()) for port in ports(self._model) for v in port}
        return self._ported


def ports(model: Any) -> list[list[Any]]:
    """The variables of each port."""
    blocks = model.values() if model.is_indexed() else [model]
    found = (port for block in blocks for port in block.component_data_objects(Port))
    return [list(port.iter_vars(expr_vars=True)) for port in found]


def is_typed(number: float | None) -> bool:
    """Whether a value has as few digits as one that was entered, not computed."""
    return number is None or abs(float(f"{number:.6g}") - number) <= 1e-13 * abs(number)
