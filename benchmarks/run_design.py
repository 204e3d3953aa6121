"""Measure experimental design: python benchmarks/run_design.py {casadi,doe,scaling,quality}.

casadi   Lotka-Volterra and the CSTR against the same designs in CasADi with Ipopt
doe      pyomo.contrib.doe's reactor example against that package with POUNCE
scaling  time per iteration against the number of intervals and of experiments
quality  the criteria that each solver reaches on the three case studies

Times are processor times, with child processes and all threads, in a warm process,
and include building the model and all set-up.
"""

import argparse
import logging
import math
import os
import runpy
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from harness.markdown import figure, table

import pyomo_procopt  # noqa: F401

EXAMPLES = {
    name: runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"design_{name}.py"))
    for name in ("lotka", "cstr", "urethane")
}
REACTOR = {
    **{"CA0": 5, "CB0": 0, "CC0": 0, "CA_bounds": [1, 5], "T_bounds": [300, 700]},
    **{"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05, "t_range": [0, 1]},
    "control_points": {k / 8: 300 if k else 500 for k in range(9)},
}
INTERVALS = 64
PEER_SECONDS = 20.0


def posed(name, **options):
    m = EXAMPLES[name][name]()
    EXAMPLES[name]["pose"](m, **options)
    return m


def ours(name, solver, solver_options=None, **options):
    m = posed(name, **options)
    results = pyo.SolverFactory(solver).solve(m, options=solver_options or {})
    solved = pyo.check_optimal_termination(results)
    return pyo.value(m.oed.criterion), results.solver.iterations, solved


def casadi_model(ca, name):
    """The rates, the horizon, the start, the controls' start and the bounds."""
    x, p, u = ca.SX.sym("x", 2), ca.SX.sym("p", 2), ca.SX.sym("u", 1 if name == "lotka" else 2)
    if name == "lotka":
        rates = x * ca.vertcat(1 - p[0] * x[1] - 0.4 * u, p[1] * x[0] - 1 - 0.2 * u)
        data = 12, [0.5, 0.7], [0.3], ([-np.inf] * 2, [np.inf] * 2), ([0], [1])
    else:
        r = p[0] * 7.2e10 * ca.exp(-72740 / 8.314462 / x[1]) * x[0]
        heat = (5e4 * r + p[1] * 549.36 * 2 / 2.19 * (u[1] - x[1])) / 239
        rates = EXAMPLES[name]["TURNOVER"] * (ca.vertcat(u[0], 350) - x) + ca.vertcat(-r, heat)
        data = 20, [0.877, 323], [0.9, 300], ([0.8, 298], [1, 333]), ([0.8, 288], [1, 353])
    s = ca.SX.sym("s", 2, 2)
    whole = ca.vertcat(rates, ca.vec(ca.jacobian(rates, x) @ s + ca.jacobian(rates, p)))
    z = ca.vertcat(x, ca.vec(s))
    return ca.Function("f", [z, u], [ca.substitute(whole, p, ca.DM([1, 1]))]), *data


def casadi_step(ca, f, length, integrator):
    z, u = f.sx_in()
    if integrator == "cvodes":
        accuracy = {"reltol": 1e-8, "abstol": 1e-10}
        run = ca.integrator("F", "cvodes", {"x": z, "p": u, "ode": f(z, u)}, 0, length, accuracy)
        return lambda start, control: run(x0=start, p=control)["xf"]
    end, h = z, length / 4  # four steps give the start values to five digits
    for _ in range(4):
        a = f(end, u)
        b = f(end + h / 2 * a, u)
        c = f(end + h / 2 * b, u)
        end = end + h / 6 * (a + 2 * b + 2 * c + f(end + h * c, u))
    return ca.Function("F", [z, u], [end])


def in_casadi(name, integrator):
    """The same multiple shooting problem, from the same start, with exact second derivatives."""
    import casadi as ca

    f, horizon, start, guess, states, controls = casadi_model(ca, name)
    step, opti = casadi_step(ca, f, horizon / INTERVALS, integrator), ca.Opti()
    z, u = opti.variable(6, INTERVALS + 1), opti.variable(len(guess), INTERVALS)
    course = [ca.DM([*start, 0, 0, 0, 0])]
    for _ in range(INTERVALS):
        course.append(step(course[-1], guess))
    opti.set_initial(z, course := ca.horzcat(*course))
    opti.set_initial(u, ca.repmat(ca.DM(guess), 1, INTERVALS))
    opti.subject_to(z[:, 0] == course[:, 0])
    opti.subject_to(z[:, 1:] == step(z[:, :-1], u))
    opti.subject_to(opti.bounded(ca.DM(controls[0]), u, ca.DM(controls[1])))
    w = ca.DM.ones(2, INTERVALS + 1)
    if name == "cstr":
        opti.subject_to(opti.bounded(ca.DM(states[0]), z[:2, 1:], ca.DM(states[1])))
        opti.set_initial(w := opti.variable(2, INTERVALS + 1), 1)
        opti.subject_to([opti.bounded(0, w, 1), ca.sum2(w) <= 4])

    def information(z, w):
        a, b = z[2:4, :], z[4:, :]
        return ca.vertcat(ca.dot(w, a * a), ca.dot(w, a * b), ca.dot(w, b * b))

    first = information(course, ca.DM.ones(w.shape)).full().ravel()
    sizes = np.array([first[0], math.sqrt(first[0] * first[2]), first[2]])
    opti.set_initial(scaled := opti.variable(3), first / sizes)
    opti.subject_to(scaled == information(z, w) / sizes)
    h = scaled * sizes
    opti.minimize(ca.log(h[0] + h[2]) - ca.log(h[0] * h[2] - h[1] ** 2))
    settings = {"expand": integrator == "rk4", "print_time": False, "detect_simple_bounds": True}
    quiet = {"print_level": 0, "sb": "yes", "max_cpu_time": PEER_SECONDS}
    opti.solver("ipopt", settings | {"show_eval_warnings": False}, quiet)
    try:
        opti.solve()
    except RuntimeError:
        logging.getLogger(__name__).info("Ipopt did not finish %s", name)
    found = opti.stats()
    return math.exp(opti.debug.value(opti.f)) / 2, found["iter_count"], found["success"]


def reactor(solver):
    from pyomo.contrib.doe import DesignOfExperiments
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

    experiment = ReactorExperiment(REACTOR, nfe=10, ncp=3)
    if solver != "pounce":
        m = experiment.get_labeled_model()
        pyo.TransformationFactory("procopt.oed").apply_to(m, criterion="D")
        results = pyo.SolverFactory(solver).solve(m)
        solved = pyo.check_optimal_termination(results)
        return math.log10(np.linalg.det(m.oed.information())), results.solver.iterations, solved
    import pyomo_pounce  # noqa: F401

    doe = DesignOfExperiments(
        experiment,
        fd_formula="central",
        objective_option="determinant",
        scale_nominal_param_value=True,
        solver=pyo.SolverFactory("pounce"),
    )
    doe.run_doe()
    solved = str(doe.results["Termination Condition"]) == "optimal"
    return math.log10(np.linalg.det(doe.results["FIM"])), "-", solved


def processor_time():
    return sum(os.times()[2:4]) + time.process_time()


def race(runs, repeats):
    """Interleaved medians. A run that takes over ten seconds is made once."""
    seconds, found = {name: [] for name in runs}, {}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            if not seconds[name] or seconds[name][0] < 10:
                began = processor_time()
                found[name] = run()
                seconds[name].append(processor_time() - began)
    rows = [
        [name, f"{value:.7g}", str(its), str(ok), figure(statistics.median(own[-repeats:]))]
        for (name, (value, its, ok)), own in zip(found.items(), seconds.values(), strict=True)
    ]
    print(table(["run", "criterion", "iterations", "optimal", "seconds"], rows), flush=True)


def against_casadi(arguments):
    for name in arguments.problems or ("lotka", "cstr"):
        runs = {
            f"{name}, {solver}": partial(ours, name, solver, intervals=INTERVALS)
            for solver in ("procopt_ip", "procopt_sqp")
        }
        runs[f"{name}, procopt_ip by collocation"] = partial(
            ours, name, "procopt_ip", intervals=INTERVALS, method="collocation"
        )
        for integrator in arguments.integrators:
            runs[f"{name}, CasADi with {integrator}"] = partial(in_casadi, name, integrator)
        race(runs, arguments.repeats)


def against_doe(arguments):
    solvers = "procopt_ip", "procopt_sqp", "pounce"
    race({solver: partial(reactor, solver) for solver in solvers}, arguments.repeats)


def quality(arguments):
    names = arguments.problems or EXAMPLES
    runs = {
        f"{name}, {solver}": partial(ours, name, solver)
        for name in names
        for solver in ("procopt_ip", "procopt_sqp")
    }
    sr1 = {"hessian": "sr1"}
    runs |= {f"{name}, SR1": partial(ours, name, "procopt_sqp", sr1) for name in names}
    race(runs, arguments.repeats)


def scaling(arguments):
    """Processor time between the callbacks of the first iterations."""
    cases = [{"intervals": n} for n in (64, 256, 1024, 4096)]
    cases += [{"experiments": n} for n in (4, 16, 64)]
    rows = []
    for options in cases:
        m, marks = posed("lotka", **options), []
        pyo.SolverFactory("procopt_ip").solve(
            m,
            options={"max_iter": 10},
            callback=lambda _, own=marks: own.append(time.process_time()),
        )
        intervals, count = options.get("intervals", INTERVALS), options.get("experiments", 1)
        each = 1000 * float(np.median(np.diff(marks)))
        rows.append(
            [str(intervals), str(count), figure(each), figure(1000 * each / intervals / count)]
        )
    print(table(["intervals", "experiments", "ms per iteration", "\u00b5s per interval"], rows))


if __name__ == "__main__":
    parts = {"casadi": against_casadi, "doe": against_doe, "scaling": scaling, "quality": quality}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--problems", nargs="*", choices=EXAMPLES)
    kinds = ["rk4", "cvodes"]
    parser.add_argument("--integrators", nargs="*", choices=kinds, default=kinds)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    parts[given.part](given)
