"""What the kernels are asked to do, and the record of the steps that they took."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_vector_kernel
from pyomo_procopt.integrate.radau import LAST, NODES, STAGES, WEIGHTS

#: How an interval ended. After NO_ROOM and OUT_OF_STEPS it is tried again with more memory.
DONE, WAITING, OUT_OF_STEPS, NO_ROOM, UNDEFINED, SINGULAR, DIVERGED, INACCURATE = range(8)

#: A step's row has these numbers, then x at its start, v at its start, and V by unknown and stage.
#: Times count from the start of the segment, so that a fast transient there can be resolved.
#: EFFORT is the share of the longest admissible step that it took when it was chosen.
SEGMENT, BEGIN, END, EFFORT, HEAD = range(5)

_NUDGE = 2 * float(np.finfo(float).eps)


class Task(NamedTuple):
    """Interval i has the segments `segments[i]:segments[i + 1]`."""

    segments: Ints
    spans: Floats  # per segment, its first and last time
    states: Floats  # per interval, x at its start
    inputs: Floats  # per segment
    guesses: Floats  # per interval, for v at its start
    starts: Floats  # written: per interval, v at its start
    ends: Floats  # written: per segment, x and v at its end, or where it failed
    outcomes: Ints  # written: per interval, how it ended, in which segment, and who was at fault
    reached: Floats  # written: per interval, the time at which it failed


class Steps(NamedTuple):
    """Interval i has taken `counts[i]` steps, and has the rows `room[i]:room[i + 1]` for them."""

    rows: Floats
    room: Ints
    counts: Ints
    reusable: Ints  # how many of them the next integration tries first


class Accuracy(NamedTuple):
    relative: float
    absolute: Floats  # per unknown; for a rate, that of its state
    newton: float  # the share of the tolerance to which stages are solved
    longest: float  # step
    between: bool  # whether the tolerance also holds between the ends of a step


@lean_vector_kernel
def load_stages(r: Floats, x: Floats, stages: Floats, h: float) -> None:
    """Put x and v at every stage into the registers."""
    for k in range(len(x)):
        for i in range(STAGES):
            slope = 0.0
            for j in range(STAGES):
                slope += WEIGHTS[i, j] * stages[STAGES * k + j]
            r[STAGES * k + i] = x[k] + h * slope
    for k in range(len(stages)):
        r[STAGES * len(x) + k] = stages[k]


@lean_vector_kernel
def load_times(r: Floats, leaf: int, span: Floats, begin: float, end: float) -> None:
    """The times stay strictly inside the segment, since the equations may jump at its ends."""
    first = span[0] + max(_NUDGE * abs(span[0]), 1e-100)
    last = span[1] - max(_NUDGE * abs(span[1]), 1e-100)
    for i in range(LAST + 1):
        r[STAGES * leaf + i] = min(max(span[0] + (begin + NODES[i] * (end - begin)), first), last)
