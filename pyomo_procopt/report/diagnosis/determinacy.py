"""Over- and under-determined parts: the coarse decomposition of Dulmage and Mendelsohn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr import identify_variables
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from pyomo_procopt._arrays import Ints
from pyomo_procopt.linalg.matching import maximum_matching
from pyomo_procopt.report.diagnosis.findings import Finding, count, names, shown, valued
from pyomo_procopt.report.diagnosis.specifications import Fixed, fixed_in_rows, is_typed, ports
from pyomo_procopt.report.diagnosis.survey import Survey

_FEW_ROWS = 4


class Partition:
    """The equations that some maximum matching leaves over, and the variables that one does."""

    def __init__(self, survey: Survey) -> None:
        equations, free = survey.is_equation.nonzero()[0], survey.is_free.nonzero()[0]
        matrix = survey.incidence[equations][:, free]
        column_of = maximum_matching(csr_array(matrix.T))
        row_of, matched = np.full(len(free), -1), (column_of >= 0).nonzero()[0]
        row_of[column_of[matched]] = matched
        self.surplus, self.missing = len(equations) - len(matched), len(free) - len(matched)
        self.over: Ints = equations[_alternating(matrix, column_of, row_of)]
        self.under: Ints = free[_alternating(matrix.T, row_of, column_of)]
        self._is_over = np.zeros(survey.shape[0], bool)
        self._is_over[self.over] = True

    def inside(self, sets: list[Ints]) -> list[Ints]:
        """The sets of rows that lie in the over-determined part."""
        return [rows for rows in sets if self._is_over[rows].all()]

    def others(self, sets: list[Ints]) -> list[Ints]:
        return [rows for rows in sets if not self._is_over[rows].all()]


def _alternating(matrix: Any, column_of: Ints, row_of: Ints) -> Ints:
    """The rows on alternating paths from the unmatched ones."""
    size, entries, roots = len(column_of), matrix.tocoo(), (column_of < 0).nonzero()[0]
    usable = row_of[entries.col] >= 0
    tails = np.append(entries.row[usable], np.full(len(roots), size)).astype(np.int32)
    heads = np.append(row_of[entries.col[usable]], roots).astype(np.int32)
    graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1))
    return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:])


def overdetermined(
    survey: Survey, partition: Partition, dependent: list[Ints]
) -> Iterator[Finding]:
    """`dependent` sets of rows narrow the part down to the equations that really compete."""
    if not partition.surplus:
        return
    inside = partition.inside(dependent)
    narrowed = len(inside) >= partition.surplus
    rows = np.unique(np.concatenate(inside)) if narrowed else partition.over
    fixed = fixed_in_rows(survey, rows, survey.problem.x_start, np.ones(survey.shape[0]))
    rows = rows[rows < survey.n_rows]
    constraints = survey.constraints(rows)
    few, in_outlets = len(rows) <= _FEW_ROWS * partition.surplus, _odd_in_ports(survey, True)
    ranked = [(_rank(one, id(one.variable) in in_outlets), one.variable) for one in fixed]
    for row, constraint in zip(rows.tolist(), constraints, strict=True):
        stated, disturbed = survey.is_specification[row], survey.disturbed[row]
        tier = (0 if disturbed else 2) if stated else 3 if few else 6 - disturbed
        ranked.append(((tier, not disturbed, -row), constraint))
    suspects = [component for _, component in sorted(ranked, key=lambda pair: pair[0])]
    yield Finding(
        "overdetermined",
        f"There {'is' if partition.surplus == 1 else 'are'} "
        f"{count(partition.surplus, 'specification')} too many in a part with "
        f"{count(len(rows), 'equation')}. The likeliest first:",
        f"Unfix or deactivate {partition.surplus} of these.",
        suspects,
        shown(suspects, lambda one: valued(one) if hasattr(one, "fixed") else one.name),
    )


def _rank(fixed: Fixed, in_outlet: bool) -> tuple[int, bool, int]:
    """A value with all its digits was fixed where a solve had left it."""
    odd = in_outlet or not is_typed(fixed.value)
    return 1 if fixed.disturbed else 2 if odd else 4, not odd, -fixed.uses


def underdetermined(survey: Survey, partition: Partition) -> Iterator[Finding]:
    """With an objective, degrees of freedom are what is wanted."""
    problem = survey.problem
    if not partition.missing or len(problem.structure.gradient_columns):
        return
    columns = partition.under[partition.under < survey.n_variables]
    uses = np.bincount(survey.incidence.indices, minlength=survey.shape[1])[columns]
    variables, left_out = survey.variables(columns), _odd_in_ports(survey, False)
    keys = [
        (id(v) not in left_out, not is_typed(v.value), used)
        for v, used in zip(variables, uses.tolist(), strict=True)
    ]
    suspects = [variables[k] for k in sorted(range(len(keys)), key=keys.__getitem__)]
    details = shown(suspects, valued)
    remedy = f"Fix {partition.missing} of these, add as many equations, or add an objective."
    if asleep := _deactivated(survey, variables):
        line = f"deactivated equations that use them: {names(asleep)}"
        details.insert(0 if len(asleep) == partition.missing else len(details), line)
        remedy = f"Activate what was deactivated by mistake. Otherwise f{remedy[1:]}"
    yield Finding(
        "underdetermined",
        f"{count(partition.missing, 'specification')} "
        f"{'is' if partition.missing == 1 else 'are'} missing, which leaves "
        f"{count(len(suspects), 'variable')} undetermined. The likeliest first:",
        remedy,
        [*asleep, *suspects] if len(asleep) == partition.missing else [*suspects, *asleep],
        details,
    )


def _deactivated(survey: Survey, variables: list[Any]) -> list[Any]:
    """The equations on these variables that are deactivated, or lie in a block that is."""
    model, wanted = survey.problem.model, set(map(id, variables))
    active = set(map(id, survey.problem.reading.constraints))
    return [
        constraint
        for block in (model.values() if model.is_indexed() else [model])
        for constraint in block.component_data_objects(Constraint, descend_into=Block)
        if id(constraint) not in active
        and constraint.equality
        and any(id(v) in wanted for v in identify_variables(constraint.expr))
    ]


def _odd_in_ports(survey: Survey, fixed: bool) -> set[int]:
    """The fixed variables of ports that are mostly free, or the free ones of mostly fixed ports."""
    found: set[int] = set()
    for port in ports(survey.problem.model):
        odd = [id(variable) for variable in port if variable.fixed == fixed]
        found.update(odd if 2 * len(odd) < len(port) else ())
    return found
