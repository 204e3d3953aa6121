"""ExternalGreyBoxBlock, with every registered method."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix
from support.models import point, program

from pyomo_procopt.model.problem import ModelProblem

approx = pytest.approx
pytestmark = pytest.mark.kind("black_box", "nonconvex")


class Values(ExternalGreyBoxModel):
    """The output a b^2, the equality a^2 + b c = 4 and the objective |x - 2|^2 + a c, as chosen."""

    def __init__(self, parts):
        self.parts, self.gain = parts, 1.0

    def input_names(self):
        return ["a", "b", "c"]

    def output_names(self):
        return ["product"] * ("output" in self.parts)

    def equality_constraint_names(self):
        return ["closure"] * ("equality" in self.parts)

    def has_objective(self):
        return "objective" in self.parts

    def set_input_values(self, values):
        self.x = np.array(values)

    def evaluate_outputs(self):
        a, b, _ = self.x
        return np.array([self.gain * a * b**2])

    def evaluate_equality_constraints(self):
        a, b, c = self.x
        return np.array([a**2 + b * c - 4])

    def evaluate_objective(self):
        return ((self.x - 2) ** 2).sum() + self.x[0] * self.x[2]


class Slopes(Values):
    def evaluate_jacobian_outputs(self):
        a, b, _ = self.x
        return coo_matrix([[self.gain * b**2, self.gain * 2 * a * b, 0]])

    def evaluate_jacobian_equality_constraints(self):
        a, b, c = self.x
        return coo_matrix([[2 * a, c, b]])

    def evaluate_grad_objective(self):
        return 2 * (self.x - 2) + self.x[::-1] * [1, 0, 1]


class Curvatures(Slopes):
    def set_output_constraint_multipliers(self, values):
        (self.on_output,) = values

    def set_equality_constraint_multipliers(self, values):
        (self.on_equality,) = values

    def evaluate_hessian_outputs(self):
        a, b, _ = 2 * self.gain * self.on_output * self.x
        return coo_matrix([[0, 0, 0], [b, a, 0], [0, 0, 0]])

    def evaluate_hessian_equality_constraints(self):
        return self.on_equality * coo_matrix([[2, 0, 0], [0, 0, 0], [0, 1, 0]])

    def evaluate_hessian_objective(self):
        return coo_matrix([[2, 0, 0], [0, 2, 0], [1, 0, 2]])


class Logarithm(ExternalGreyBoxModel):
    def __init__(self, log):
        self.log, self.refusals = log, 0

    def input_names(self):
        return ["x"]

    def output_names(self):
        return ["log"]

    def set_input_values(self, values):
        (self.x,) = values
        self.refusals += self.x <= 0

    def evaluate_outputs(self):
        return np.array([self.log(self.x)])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[1 / self.x]])


def boxed(box, start):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=box)
    for variable, number in zip(m.box.inputs.values(), start, strict=True):
        variable.value = number
    return m


def inputs(m):
    return [variable.value for variable in m.box.inputs.values()]


def loss(a, b, c):
    return (a - 2) ** 2 + (b - 2) ** 2 + (c - 2) ** 2 + a * c


def with_box(box):
    m = boxed(box, [1, 1.5, 1])
    if "objective" not in box.parts:
        m.objective = pyo.Objective(expr=loss(*m.box.inputs.values()))
    if "output" in box.parts:
        m.box.outputs["product"].setub(2)
    return m


def in_algebra(parts, gain=1):
    def rows(a, b, c):
        both = {"output": gain * a * b**2 <= 2, "equality": a**2 + b * c == 4}
        return [relation for part, relation in both.items() if part in parts]

    return program([1, 1.5, 1], loss, rows)


EVERYTHING = "output equality objective"
each_level = pytest.mark.parametrize("level", [Values, Slopes, Curvatures])


@each_level
@pytest.mark.parametrize("parts", ["output", "equality", "objective", EVERYTHING])
def test_a_box_has_the_solution_of_the_same_model_in_algebra(optimise, level, parts):
    m, reference = with_box(level(parts)), in_algebra(parts)
    optimise(m)
    for variable, value in zip(reference.x.values(), inputs(m), strict=True):
        variable.set_value(value + 0.05, skip_validation=True)  # there are several local minima
    optimise(reference)
    assert inputs(m) == approx(point(reference), abs=1e-4)


@each_level
def test_fixing_and_changing_the_box_between_solves(optimise, level):
    box = level(EVERYTHING)
    m = with_box(box)
    optimise(m)
    for b, gain in [(1.5, 1), (1.8, 1), (1.8, 3)]:
        reference, box.gain = in_algebra(EVERYTHING, gain), gain
        reference.x[1].fix(b)
        m.box.inputs["b"].fix(b)
        optimise(m)
        optimise(reference)
        assert inputs(m) == approx(point(reference), abs=1e-4)


@each_level
def test_a_box_with_all_inputs_fixed_is_simulated(optimise, level):
    m = boxed(level("output"), [2, 3, 0])
    m.box.inputs.fix()
    optimise(m)
    assert m.box.outputs["product"].value == approx(18)


def test_a_fixed_output_is_a_specification(optimise):
    m = boxed(Logarithm(math.log), [1])
    m.box.outputs["log"].fix(2)
    optimise(m)
    assert m.box.inputs["x"].value == approx(math.exp(2))


@pytest.mark.parametrize("others_free", [False, True])
def test_fixed_inputs_that_break_an_equality_are_infeasible(solver, others_free):
    m = boxed(Slopes("equality output" if others_free else "equality"), [1, 1, 1])
    m.box.inputs.fix()
    outcome = solver.solve(m).solver
    assert outcome.termination_condition == pyo.TerminationCondition.infeasible
    assert "closure" in outcome.message


def test_one_model_object_serves_several_blocks(m, optimise):
    shared = Logarithm(math.log)
    m.box = ExternalGreyBoxBlock([1, 2])
    for block in m.box.values():
        block.set_external_model(shared)
        block.inputs["x"].value = 1
    m.cost = pyo.Objective(
        expr=sum(b.inputs["x"] - 2 * k * b.outputs["log"] for k, b in m.box.items())
    )
    optimise(m)
    assert [block.inputs["x"].value for block in m.box.values()] == approx([2, 4], abs=1e-4)


def test_a_box_on_existing_variables_one_of_them_given_twice():
    m = program([2, 3, 0], None)
    m.box = ExternalGreyBoxBlock()
    m.box.set_external_model(Curvatures("output"), [m.x[0], m.x[0], m.x[1]], [m.x[2]])
    problem = ModelProblem(m)
    x, k = problem.x_start, [v.index() for v in problem.variables].index(0)
    hessian = coo_matrix((problem.hessian(x, 1.0, np.array([0.5])), tuple(problem.hessian_pattern)))
    assert problem.values(x)[1] == approx([8])
    assert problem.derivatives(x)[1][problem.jacobian_pattern.cols == k] == approx([12])
    assert hessian.toarray()[k, k] == approx(0.5 * 12)


@pytest.mark.parametrize(("level", "missing"), [(Slopes, True), (Curvatures, False)])
def test_the_interior_point_method_says_when_hessians_are_missing(level, missing):
    results = pyo.SolverFactory("procopt_ip").solve(with_box(level(EVERYTHING)))
    assert ("L-BFGS" in results.solver.message) is missing


def test_the_hessians_of_a_box_give_the_steps_of_the_algebra():
    parts, objectives = "equality objective", ([], [])
    for m, seen in zip((with_box(Curvatures(parts)), in_algebra(parts)), objectives, strict=True):
        pyo.SolverFactory("procopt_ip").solve(m, callback=lambda p, to=seen: to.append(p.objective))
    assert len(objectives[0]) > 3
    assert objectives[0] == approx(objectives[1], rel=1e-10)


@pytest.mark.parametrize("log", [math.log, np.log], ids=["raises", "returns nan"])
def test_a_failed_evaluation_shortens_the_step(optimise, log):
    box = Logarithm(log)
    m = boxed(box, [3])
    m.box.outputs["log"].fix(-3)
    optimise(m)
    assert m.box.inputs["x"].value == approx(math.exp(-3))
    assert box.refusals > 0


def test_a_failure_at_the_start_names_the_box_and_its_error(solver):
    def log(x):
        raise ValueError("the flash did not converge")

    outcome = solver.solve(boxed(Logarithm(log), [1])).solver
    assert outcome.termination_condition == pyo.TerminationCondition.error
    assert "box" in outcome.message
    assert "the flash did not converge" in outcome.message


def test_an_input_without_a_value_gets_a_start_that_evaluates(optimise):
    m = boxed(Logarithm(math.log), [None])
    m.box.outputs["log"].fix(1)
    optimise(m)
    assert m.box.inputs["x"].value == approx(math.e)


def test_a_deactivated_box_is_left_out(optimise):
    m = with_box(Slopes("equality"))
    m.box.deactivate()
    optimise(m)
    assert inputs(m) == approx([4 / 3, 2, 4 / 3], abs=1e-4)


def test_an_objective_beside_that_of_the_box_is_refused(solver):
    m = with_box(Slopes("objective"))
    m.second = pyo.Objective(expr=m.box.inputs["a"])
    with pytest.raises(ValueError, match="second, box"):
        solver.solve(m)
