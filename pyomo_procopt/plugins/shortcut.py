"""Small square systems, which IDAES solves by the hundred, without the general set-up."""

from typing import Any

from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_procopt.methods import small, trivial
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.model.reading import Reading
from pyomo_procopt.model.small import Root, read_small
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.plugins.session import Outcome, Session
from pyomo_procopt.report.explain import OPTIMAL
from pyomo_procopt.report.table import Sizes
from pyomo_procopt.tape.dense import n_entries


def solve(model: Any, reading: Reading, session: Session, monitor: Monitor) -> Outcome | None:
    """None leaves everything to the general way, which would take the same Newton steps."""
    request, options = session.request, session.options
    if request.callback or not (METHODS[request.solver].newton_first and _is_plain(options)):
        return None
    if reading.objective is not None and is_potentially_variable(reading.objective.arg(0)):
        return None
    scaled = options.use_scaling_factors and options.nlp_scaling_method != "none"
    found = read_small(model, reading, trivial.tolerance(options), scaled)
    if found is None or (log := small.solve(found.system, options)) is None:
        return None
    try:
        monitor.check_time()
    except Stopped:
        return None
    n, iterations = len(found.variables), len(log) - 1
    sense = reading.sense(options.obj_scaling_factor < 0)
    if table := session.begin(lambda: Sizes(n, n, 0, n_entries(found.system.rows))):
        for row in small.rows_of(log, found.objective, found.system.x):
            table(row)
    figures = found.objective, float(log[-1, 0]), True, n, n, sense
    return Outcome(Status.OPTIMAL, OPTIMAL, Root(found, iterations), iterations, *figures)


def _is_plain(options: CommonOptions) -> bool:
    return getattr(options, "square_newton", True) and not (
        options.noise_level
        or options.smoothing
        or options.output_file
        or options.presolve == "yes"
        or getattr(options, "decisions", None)
    )
