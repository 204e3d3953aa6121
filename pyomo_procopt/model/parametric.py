"""A solved model as a problem in which some of its data are variables."""

from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools
from pyomo_procopt.model import data
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.reading import Reading
from pyomo_procopt.model.structure import Structure
from pyomo_procopt.tape.folding import fold


class Parametric(ModelProblem):
    """Has the rows of `solved` in their order, each less one of its bounds, which may depend on
    the parameters: the upper one where `at_upper`. Its variables have no bounds."""

    def __init__(self, solved: ModelProblem, parameters: list[Any], at_upper: Bools) -> None:
        self.model, self.sense = solved.model, solved.sense
        self.reading = reading = object.__new__(Reading)  # copy.copy would give None
        reading.__dict__.update(solved.reading.__dict__)
        inputs, free = data.input_values(solved.reading)
        wanted = set(map(id, parameters))
        free |= np.array([id(one) in wanted for one in reading.inputs], bool)
        self.folded = folded = fold(reading.graph, reading.constants, inputs, free)

        numbers = solved.structure.constraint_numbers
        kept, bounds = np.zeros(len(reading.constraints), bool), reading.lower.copy()
        kept[numbers] = True
        upper = numbers[at_upper[: len(numbers)]]
        bounds[upper] = reading.upper[upper]
        reading.minus = np.where(reading.has_minus, reading.minus, bounds)
        reading.has_minus = kept
        reading.boxes = [type(box)(box.block) for box in reading.boxes]
        for box in reading.boxes:
            box.forget()
            box.choose_rows(reading, folded, self.sense)

        self.structure = structure = Structure(reading, folded, kept, self.sense)
        self.functions = functions = structure.functions
        self.variables, self.workspace = structure.variables, structure.workspace
        self.jacobian_pattern, self.definitions = structure.jacobian_pattern, structure.definitions
        self.x_start = functions.complete(
            np.append(inputs[structure.input_numbers], np.zeros(functions.n_defined))
        )
        self.x_upper = np.full(functions.n_columns, np.inf)
        self.x_lower, self.c_lower = -self.x_upper, np.zeros(functions.n_rows - 1)
        self.c_upper = self.c_lower.copy()
        self.c_upper[(solved.c_lower != solved.c_upper).nonzero()[0]] = np.inf
