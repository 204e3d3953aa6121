"""Problems of Hock and Schittkowski (1981), with their starts and published optimal values."""

import math

from pyomo.environ import log, sin

from support.models import program

ROOT2, FREE = math.sqrt(2), (None, None)


def _hs100_objective(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _hs38_objective(a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


#: The optimal value, then the arguments of `program`.
_PROBLEMS = {
    1: (
        0,
        [-2, 1],
        lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
        lambda *x: [],
        [FREE, (-1.5, None)],
    ),
    5: (
        -math.sqrt(3) / 2 - math.pi / 3,
        [0, 0],
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        lambda *x: [],
        [(-1.5, 4), (-3, 3)],
    ),
    6: (0, [-1.2, 1], lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2) == 0]),
    7: (
        -math.sqrt(3),
        [2, 2],
        lambda a, b: log(1 + a**2) - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2 == 4],
    ),
    10: (-1, [-10, 10], lambda a, b: a - b, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1 >= 0]),
    14: (
        9 - 2.875 * math.sqrt(7),
        [2, 2],
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a**2 / 4 + b**2 <= 1, a - 2 * b == -1],
    ),
    19: (
        -6961.81381,
        [20.1, 5.84],
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 >= 100, (b - 5) ** 2 + (a - 6) ** 2 <= 82.81],
        [(13, 100), (0, 100)],
    ),
    26: (
        0,
        [-2.6, 2, 2],
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: [(1 + b**2) * a + c**4 == 3],
    ),
    27: (
        0.04,
        [2, 2, 2],
        lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
        lambda a, b, c: [a + c**2 == -1],
    ),
    37: (
        -3456,
        [10, 10, 10],
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [(0, a + 2 * b + 2 * c, 72)],
        [(0, 42)] * 3,
    ),
    38: (0, [-3, -1, -3, -1], _hs38_objective, lambda *x: [], [(-10, 10)] * 4),
    39: (
        -1,
        [2] * 4,
        lambda a, b, c, d: -a,
        lambda a, b, c, d: [b == a**3 + c**2, a**2 == b + d**2],
    ),
    40: (
        -0.25,
        [0.8] * 4,
        lambda a, b, c, d: -a * b * c * d,
        lambda a, b, c, d: [a**3 + b**2 == 1, a**2 * d == c, d**2 == b],
    ),
    64: (
        6299.842428,
        [1, 1, 1],
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        lambda a, b, c: [4 / a + 32 / b + 120 / c <= 1],
        [(1e-5, None)] * 3,
    ),
    65: (
        0.9535288567,
        [-5, 5, 0],
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [a**2 + b**2 + c**2 <= 48],
        [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)],
    ),
    71: (
        17.0140173,
        [1, 5, 5, 1],
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40],
        [(1, 5)] * 4,
    ),
    77: (
        0.24150513,
        [2] * 5,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) == 2 * ROOT2, b + c**4 * d**2 == 8 + ROOT2],
    ),
    78: (
        -2.91970041,
        [-2, 1.5, 2, -1, -1],
        lambda *x: math.prod(x),
        lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 == 10,
            b * c == 5 * d * e,
            a**3 + b**3 == -1,
        ],
    ),
    100: (
        680.6300573,
        [1, 2, 0, 4, 0, 1, 1],
        _hs100_objective,
        lambda a, b, c, d, e, f, g: [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127,
            7 * a + 3 * b + 10 * c**2 + d - e <= 282,
            23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0,
        ],
    ),
}
OPTIMA = {number: problem[0] for number, problem in _PROBLEMS.items()}


def hs(number):
    return program(*_PROBLEMS[number][1:])
