"""Multiple shooting on the control problems of a models folder, and CasADi beside it.

    python benchmarks/run_shooting.py MODELS [--parts values iterations sizes casadi] [--only lotka]

`values` solves each problem with default options. `iterations` counts SR1 iterations, also to the
stopping test of Janka (2015), eq. 6.3. `sizes` shows how the time grows. `casadi` times the way
from the undiscretised model to the answer; CasADi gets the same equations in its own symbols, and
the same start, for free.
"""

import argparse
import importlib
import logging
import multiprocessing
import operator
import signal
import statistics
import sys
import time
from functools import reduce
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from harness.markdown import figure, table
from pyomo.common.numeric_types import native_types

from pyomo_procopt import simulate
from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.methods.termination import Termination

INTERVALS = 64
RTOL, ATOL = 1e-8, 1e-10
TOL = 1e-6  # of both optimisers in the comparison
SAME = 1e-4  # relative difference up to which an objective counts as reached

#: The objective from collocation on 512 elements, and the SR1 iterations in Janka's Table 10.4.
PROBLEMS = {
    "lotka": (1.34408, 17),
    "catalyst_mixing": (-0.0480555, 46),
    "goddard": (1.012837, 41),
    "particle_steering": (0.554586, 19),
    "ocean": (4321.787, 34),
    "binary_column": (None, None),
}


now = time.perf_counter


def shoot(m, intervals=INTERVALS, threads=None):
    shooting = pyo.TransformationFactory("procopt.multiple_shooting")
    shooting.apply_to(m, intervals=intervals, controls=[m.u], rtol=RTOL, atol=ATOL, threads=threads)


def ours(build, solver, **options):
    """The objective, or None without a solution; the iterations; the seconds."""
    m = build()
    began = now()
    shoot(m)
    results = pyo.SolverFactory(solver).solve(m, options=options)
    seconds = now() - began
    objective = pyo.value(m.cost) if pyo.check_optimal_termination(results) else None
    return objective, results.solver.iterations, seconds


def median(run, repeats=3):
    """A run that takes long is made once."""
    runs = [run()]
    runs += [run() for _ in range(repeats - 1 if runs[0][2] < 3 else 0)]
    return *runs[0][:2], statistics.median(one[2] for one in runs)


def capped(run, limit):
    """The median in a process of its own, since one iteration of a peer may take minutes."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work():
        signal.setitimer(
            signal.ITIMER_PROF if now is time.process_time else signal.ITIMER_REAL, limit
        )
        sender.send(median(run))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:  # the timer has ended it
        return None, 0, limit
    finally:
        child.kill()
        child.join()


def reference(name, build):
    if PROBLEMS[name][0] is not None:
        return PROBLEMS[name][0]
    m = build()
    collocation = pyo.TransformationFactory("procopt.collocation")
    collocation.apply_to(m, nfe=2 * INTERVALS, control_intervals=INTERVALS, controls=[m.u])
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    return pyo.value(m.cost)


def reaches(objective, expected):
    return objective is not None and abs(objective - expected) <= SAME * abs(expected)


def values(builders):
    rows = []
    for name, build in builders.items():
        rows.append([name, f"{(expected := reference(name, build)):.7g}"])
        for solver in ("procopt_sqp", "procopt_ip"):
            objective, iterations, seconds = median(lambda b=build, s=solver: ours(b, s))
            verdict = (
                f"{objective:.7g}" if reaches(objective, expected) else f"MISSED ({objective})"
            )
            rows[-1] += [verdict, str(iterations), figure(seconds)]
    columns = ["iterations", "s"]
    return table(["problem", "reference", "procopt_sqp", *columns, "procopt_ip", *columns], rows)


def meets_eq_6_3(form, iterate, tolerance):
    """In the model's units. The size of x is that of nodes, controls and parameters alone."""
    problem, x = form.problem, form.to_original(iterate.x)
    y, lower, upper = form.multipliers_to_original(iterate.x, iterate.multipliers)
    (_, c), (gradient, jacobian) = problem.values(x), problem.derivatives(x)
    residual = gradient + problem.jacobian_pattern.transposed().times(jacobian, y, len(x))
    # A bound that the point is not on carries no multiplier.
    near = 1e-8 * (1 + np.abs(x))
    z = upper * (problem.x_upper - x <= near) - lower * (x - problem.x_lower <= near)
    violation = np.abs(c - np.clip(c, problem.c_lower, problem.c_upper)).max()
    size = np.abs(problem.box_inputs(problem.structure.boxes[0], x)).max()
    optimal = np.abs(residual + z).max() < tolerance * (1 + np.abs(np.append(y, z)).max())
    return optimal and violation < tolerance * (1 + size)


def iterations(builders):
    rows, check = [], Termination.check
    for name, build in builders.items():
        (expected, published), met = PROBLEMS[name], []
        if published is None:
            continue

        def counting(self, iterate, step, met=met):
            status = check(self, iterate, step)
            is_shooting = self.form.problem.structure.boxes  # and not the initial conditions
            if is_shooting and not met and meets_eq_6_3(self.form, iterate, 1e-5):
                met.append(self.monitor.iterations)
            return status

        with mock.patch.object(Termination, "check", counting):
            objective, count, _ = ours(build, "procopt_sqp", hessian="sr1", tol=1e-5)
        if not met:  # our own test was met first
            with mock.patch.object(Termination, "check", counting):
                ours(build, "procopt_sqp", hessian="sr1", tol=1e-9, max_iter=500)
        verdict = f"{objective:.7g}" if reaches(objective, expected) else f"MISSED ({objective})"
        rows.append([name, verdict, count, met[0] if met else np.inf, published])
    rows.append(["total", "", *(sum(row[k] for row in rows) for k in (2, 3, 4))])
    headings = ["problem", "objective", "to tol=1e-5", "to eq. 6.3", "Janka, to eq. 6.3"]
    return table(headings, [list(map(str, row)) for row in rows])


def sizes(control):
    """Processor time of the transformation and the solve, or of a simulation; then threads."""
    rows = []
    for count in (64, 640, 6400):
        m, began = control.lotka(), time.process_time()
        shoot(m, count)
        results = pyo.SolverFactory("procopt_ip").solve(m)
        pyo.assert_optimal_termination(results)
        work = f"{results.solver.iterations} iterations"
        rows.append([f"shooting, lotka on {count} intervals", work, time.process_time() - began])
    for trays in (32, 320, 3200):
        m, began = control.binary_column(trays), time.process_time()
        work = f"{simulate(m, controls=[m.u]).steps} steps"
        rows.append([f"simulate, column of {trays} trays", work, time.process_time() - began])
    for threads in (1, 2):

        def run(threads=threads):
            shoot(m := control.binary_column(), threads=threads)
            began = time.perf_counter()
            results = pyo.SolverFactory("procopt_ip").solve(m)
            return None, results.solver.iterations, time.perf_counter() - began

        _, count, seconds = median(run)
        rows.append(
            [f"solve, column, threads={threads}, by the clock", f"{count} iterations", seconds]
        )
    return table(["case", "work", "s"], [[*row[:2], figure(row[2])] for row in rows])


def translated(node, leaf):
    """A Pyomo expression in CasADi's symbols; `leaf` gives one for a component, or None."""
    import casadi

    if node.__class__ in native_types:
        return node
    if (found := leaf(node)) is not None:
        return found
    if not node.is_expression_type():
        return pyo.value(node)
    args, name = [translated(arg, leaf) for arg in node.args], node.getname()
    if node.is_named_expression_type():
        return args[0]
    binary = {"sum": operator.add, "prod": operator.mul, "mon": operator.mul}
    binary |= {"div": operator.truediv, "pow": operator.pow}
    if name in binary:
        return reduce(binary[name], args)
    return -args[0] if name == "neg" else getattr(casadi, name)(*args)


class Peer:
    """One problem as CasADi's users write it: explicit rates, and one mapped integrator."""

    def __init__(self, build):
        import casadi

        self.model = m = build()
        self.dae = dae = analyse(m, controls=[m.u])
        shoot(m)
        self.times, self.length = list(m.t), (m.t.last() - m.t.first()) / INTERVALS
        groups = [[s.symbol for s in part] for part in (dae.states, dae.algebraics, dae.controls)]
        groups += [dae.parameters, [s.rate for s in dae.states], [dae.time]]
        x, z, u, p, rates, t = vectors = [casadi.SX.sym("s", len(group)) for group in groups]
        symbols = {
            id(one): vector[k]
            for group, vector in zip(groups, vectors, strict=True)
            for k, one in enumerate(group)
        }

        def column(expressions):
            return casadi.vertcat(
                casadi.SX(0, 1), *(translated(e, lambda n: symbols.get(id(n))) for e in expressions)
            )

        def solved(rows, unknowns):
            rest = casadi.substitute(rows, unknowns, casadi.SX.zeros(unknowns.shape))
            return -casadi.solve(casadi.jacobian(rows, unknowns), rest)

        rows = casadi.vertsplit(column(e.residual for e in dae.equations))
        ode = solved(casadi.vertcat(*(r for r in rows if casadi.depends_on(r, rates))), rates)
        algebraic = casadi.vertcat(z[:0], *(r for r in rows if not casadi.depends_on(r, rates)))
        inputs, quad = casadi.vertcat(u, p), column(q.integrand for q in dae.integrals)
        self.shape = x.numel(), z.numel(), inputs.numel()
        self.rates = casadi.Function("rates", [x, z, inputs, t], [ode, algebraic, quad])
        self.algebraics = casadi.Function(
            "z", [x, inputs, t], [solved(algebraic, z) if z.numel() else z]
        )

    def adaptive(self):
        """CVODES, or IDAS where there are algebraic variables."""
        import casadi

        x, z, inputs, begin, t = (casadi.SX.sym("s", n) for n in (*self.shape, 1, 1))
        ode, algebraic, quad = self.rates(x, z, inputs, begin + t)
        problem = {"x": x, "p": casadi.vertcat(inputs, begin), "t": t, "ode": ode, "quad": quad}
        options = {"reltol": RTOL, "abstol": ATOL, "quad_err_con": bool(quad.numel())}
        if z.numel():
            problem |= {"z": z, "alg": algebraic}
        plugin = "idas" if z.numel() else "cvodes"
        flow = casadi.integrator("flow", plugin, problem, 0, self.length, options)
        x, inputs, begin = (casadi.MX.sym("s", n) for n in (self.shape[0], self.shape[2], 1))
        guess = [signal.symbol.value for signal in self.dae.algebraics]
        end = flow(x0=x, z0=guess, p=casadi.vertcat(inputs, begin))
        return casadi.Function("step", [x, inputs, begin], [end["xf"], end["qf"]])

    def runge_kutta(self, steps):
        import casadi

        start, inputs, begin = (casadi.SX.sym("s", n) for n in (self.shape[0], self.shape[2], 1))
        x, total, h = start, 0, self.length / steps
        for step in range(steps):
            slope, rise = 0, 0
            for node, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
                t, stage = begin + (step + node) * h, x + node * h * slope
                slope, _, quad = self.rates(stage, self.algebraics(stage, inputs, t), inputs, t)
                rise, total = rise + weight * h * slope, total + weight * h * quad
            x = x + rise
        return casadi.Function("step", [start, inputs, begin], [x, total])

    def solve(self, make_step, hessian):
        import casadi

        m, dae, times = self.model, self.dae, self.times
        members = [self._at(s.key, t) for t in times for s in dae.states]
        members += [self._at(u.key, t) for t in times[1:] for u in dae.controls] + dae.parameters
        bounds = np.array([(v.value,) * 2 if v.fixed else v.bounds for v in members], float)
        place = {id(v): k for k, v in enumerate(members)}
        began = now()
        w, nx = casadi.MX.sym("w", len(members)), len(dae.states)
        cuts = np.cumsum([0, nx * len(times), len(dae.controls) * INTERVALS, len(dae.parameters)])
        x, u, p = casadi.vertsplit(w, cuts.tolist())
        x, u = casadi.reshape(x, nx, -1), casadi.reshape(u, -1, INTERVALS)
        inputs = casadi.vertcat(u, casadi.repmat(p, 1, INTERVALS)) if dae.parameters else u
        step = make_step().map(INTERVALS, "thread", 2)
        ends, pieces = step(x[:, :-1], inputs, casadi.DM(times[:-1]).T)
        totals = {id(q.integral): casadi.sum2(pieces[k, :]) for k, q in enumerate(dae.integrals)}

        def leaf(node):
            return w[place[id(node)]] if id(node) in place else totals.get(id(node))

        rows = [translated(c.body - c.upper, leaf) for c in dae.initial + dae.final]
        sense = int(m.cost.sense)
        problem = {"x": w, "f": sense * translated(m.cost, leaf)}
        problem["g"] = casadi.vertcat(casadi.vec(ends - x[:, 1:]), *rows)
        options = {"tol": TOL, "hessian_approximation": hessian}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        options |= {"print_level": 0, "sb": "yes"}
        solver = casadi.nlpsol("solver", "ipopt", problem, quiet | {"ipopt": options})
        found = solver(
            x0=[v.value for v in members],
            lbx=np.fmax(bounds[:, 0], -np.inf),
            ubx=np.fmin(bounds[:, 1], np.inf),
            lbg=0,
            ubg=0,
        )
        seconds, stats = now() - began, solver.stats()
        return sense * float(found["f"]) if stats["success"] else None, stats["iter_count"], seconds

    def _at(self, key, t):
        ((name, index),) = key
        return self.model.component(name)[tuple(t if part == ":" else part for part in index)]


def comparison(builders, limit):
    import casadi

    casadi.load_nlpsol("ipopt")
    for plugin in ("cvodes", "idas"):
        casadi.load_integrator(plugin)
    rows = []
    for name, build in builders.items():
        peer, expected = Peer(build), reference(name, build)

        def seconds(run, expected=expected):
            objective, _, taken = capped(run, limit)
            return taken if reaches(objective, expected) else None

        own = [
            seconds(lambda s=s, b=build: ours(b, s, tol=TOL)) for s in ("procopt_sqp", "procopt_ip")
        ]
        adaptive = [
            seconds(lambda h=h, p=peer: p.solve(p.adaptive, h)) for h in ("exact", "limited-memory")
        ]
        for steps in (1, 4, 16):
            fixed = seconds(lambda n=steps, p=peer: p.solve(lambda: p.runge_kutta(n), "exact"))
            if fixed:
                break
        steps = f" ({steps})" if fixed else ""
        best = min(filter(None, adaptive), default=limit)
        ratios = [
            f"{'' if any(adaptive) else 'over '}{figure(best / s)}" if s else "-" for s in own
        ]
        rows.append([name, *map(figure, own + adaptive), ", ".join(ratios), figure(fixed) + steps])
    headings = ["problem", "procopt_sqp, s", "procopt_ip, s", "Sundials, exact Hessian, s"]
    return table([*headings, "Sundials, L-BFGS, s", "times faster", "RK4, s (steps)"], rows)


def main():
    global now
    parts = ["values", "iterations", "sizes", "casadi"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", help="the folder that holds control.py")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--limit", type=float, default=30.0, help="seconds for one entry")
    parser.add_argument("--processor-time", action="store_true", help="for a busy machine")
    arguments = parser.parse_args()
    now = time.process_time if arguments.processor_time else now
    sys.path.insert(0, arguments.models)
    try:
        control = importlib.import_module("control")
    except ModuleNotFoundError:
        parser.error(f"{arguments.models} has no control.py")
    logging.disable(logging.WARNING)
    builders = {name: getattr(control, name) for name in arguments.only}
    for solver in ("procopt_sqp", "procopt_ip"):
        ours(control.cstr, solver)
        ours(control.catalyst_mixing, solver)
    simulate(m := control.cstr(), controls=[m.u])
    if "values" in arguments.parts:
        print(values(builders), end="\n\n", flush=True)
    if "iterations" in arguments.parts:
        print(iterations(builders), end="\n\n", flush=True)
    if "sizes" in arguments.parts:
        print(sizes(control), end="\n\n", flush=True)
    if "casadi" in arguments.parts:
        print(comparison(builders, arguments.limit))


if __name__ == "__main__":
    main()
