"""procopt_rsqp's view of a model: its decisions by name, and its outside models."""

from pyomo_procopt._arrays import Ints
from pyomo_procopt._wording import listed
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result
from pyomo_procopt.methods.rsqp import solver
from pyomo_procopt.methods.rsqp.options import ReducedOptions
from pyomo_procopt.methods.rsqp.partition import SingularDecisions
from pyomo_procopt.model.members import decision_columns
from pyomo_procopt.model.problem import ModelProblem


def solve(problem: ModelProblem, options: ReducedOptions, monitor: Monitor) -> Result:
    decisions = decision_columns(problem, options.decisions)
    if problem.structure.boxes:
        from pyomo_procopt.model.outside import tailored  # loads PyNumero

        problem = tailored(problem)
    try:
        return solver.solve(problem, options, monitor, decisions)
    except SingularDecisions as error:
        cause = singular_basis(problem, error)
        raise ValueError(f"{cause}. Take out one of these decisions, or give none.") from None


def singular_basis(problem: ModelProblem, error: SingularDecisions) -> str:
    def names(columns: Ints) -> str:
        return listed(problem.variables[k].name for k in columns[columns < len(problem.variables)])

    rows, loose = listed(filter(None, map(problem.row_name, error.rows))), names(error.columns)
    return (
        f"the decisions leave a singular basis at this point: with {names(error.decisions)} held, "
        f"{rows} cannot be solved for the other variables"
        + (f", and nothing determines {loose}" if loose else "")
    )
