"""Blocks, secant equations and sizing of the partitioned quasi-Newton matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.sqp.blocks import Blocks, find_blocks
from pyomo_procopt.methods.sqp.secants import SecantSplitter
from pyomo_procopt.methods.sqp.updates import SIZINGS, PartitionedMatrix

seeds = given(st.sampled_from(range(200)))
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def pattern(entries):
    rows, cols = np.array(list(entries), np.int64).reshape(-1, 2).T
    return Pattern(rows.copy(), cols.copy())


def listed(blocks):
    return sorted(part.tolist() for part in np.split(blocks.members, blocks.starts[1:-1]))


def blocks_of(*groups):
    members = np.concatenate(groups)
    block_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return Blocks(members.max() + 1, block_of, members)


def assembled(blocks, matrix):
    lower = np.zeros((blocks.n, blocks.n))
    np.add.at(lower, blocks.triangles[0], matrix.values())
    return lower + np.tril(lower, -1).T


def test_blocks_are_the_connected_parts_and_leave_out_linear_variables():
    blocks = find_blocks(7, pattern([(2, 0), (4, 2), (3, 3), (6, 5)]))
    assert listed(blocks) == [[0, 2, 4], [3], [5, 6]]


@pytest.mark.parametrize("hubs", [1, 4])
def test_variables_that_appear_everywhere_do_not_merge_the_blocks(hubs):
    stages = [(k, k + 1) for k in range(hubs, hubs + 100, 2)]
    entries = [(b, a) for a, b in stages] + [(a, h) for a, _ in stages for h in range(hubs)]
    blocks = find_blocks(hubs + 100, pattern(entries))
    assert [b for b in listed(blocks) if len(b) > hubs] == [[*range(hubs), *s] for s in stages]


@pytest.mark.parametrize(("hubs", "chained"), [(1, True), (40, False)])
def test_blocks_stay_small_beside_a_chain_or_many_hubs(hubs, chained):
    stages = range(hubs, hubs + 600)
    entries = [(k, h) for k in stages for h in range(hubs)]
    entries += [(k, k - chained) for k in stages]
    assert find_blocks(hubs + 600, pattern(entries)).sizes.max() <= hubs + 10


def test_dense_groups_stay_as_given_and_absorb_what_lies_inside_them():
    groups = [np.array([0, 1, 9]), np.array([2, 3, 9])]
    blocks = find_blocks(10, pattern([(1, 1), (3, 2), (5, 4), (9, 9)]), groups)
    assert listed(blocks) == [[0, 1, 9], [2, 3, 9], [4, 5]]


@quick
@seeds
def test_small_blocks_cover_every_entry_of_a_long_chain(seed):
    rng = np.random.default_rng(seed)
    n = 400
    name = rng.permutation(n)
    entries = [(name[k], name[min(n - 1, k + rng.integers(1, 3))]) for k in range(n)]
    entries += [(name[k], name[k + 1]) for k in range(n - 1)]
    blocks = find_blocks(n, pattern(entries).lower())
    assert blocks.sizes.max() < 20
    assert {(max(e), min(e)) for e in entries} <= set(zip(*blocks.triangles[0], strict=True))


@pytest.mark.parametrize("history", [None, 20])
@quick
@seeds
def test_sr1_recovers_indefinite_blocks_in_as_many_steps_as_the_largest_has_variables(
    history, seed
):
    rng = np.random.default_rng(seed)
    blocks, H = blocks_of([0, 3], [1, 2, 4]), np.zeros((5, 5))
    for group in listed(blocks):
        square = rng.normal(size=(len(group), len(group)))
        H[np.ix_(group, group)] = square + square.T
    matrix = PartitionedMatrix(blocks, sr1=True, sizing="none", history=history)
    for step in rng.normal(size=(3, 5)):
        matrix.record(step[blocks.members], (H @ step)[blocks.members])
        matrix.values()
    assert assembled(blocks, matrix) == pytest.approx(H, abs=1e-7)


@pytest.mark.parametrize("sizing", SIZINGS)
@pytest.mark.parametrize("history", [None, 3])
@quick
@seeds
def test_bfgs_stays_positive_definite_whatever_the_pairs(sizing, history, seed):
    blocks = blocks_of([0, 1, 2], [3])
    matrix = PartitionedMatrix(blocks, sr1=False, sizing=sizing, history=history)
    for step, change in np.random.default_rng(seed).normal(size=(6, 2, 4)):
        matrix.record(step, change)
        assert np.linalg.eigvalsh(assembled(blocks, matrix)).min() > 0


@pytest.mark.parametrize("sizing", SIZINGS)
def test_bfgs_meets_the_secant_equation_where_it_needs_no_damping(sizing):
    blocks = blocks_of([0, 1, 2])
    matrix = PartitionedMatrix(blocks, sr1=False, sizing=sizing, history=20)
    for step in np.random.default_rng(0).normal(size=(5, 3)):
        matrix.record(step, [1.0, 2.0, 3.0] * step)
        assert assembled(blocks, matrix) @ step == pytest.approx([1.0, 2.0, 3.0] * step)


def test_powells_damping_keeps_a_fifth_of_the_curvature():
    matrix = PartitionedMatrix(blocks_of([0]), sr1=False, sizing="none", history=None)
    for k in range(1, 4):
        matrix.record(np.ones(1), -np.ones(1))
        assert matrix.values() == pytest.approx([0.2**k])


@pytest.mark.parametrize(
    ("sizing", "factor"),
    [("none", 1), ("shanno-phua", 25 / 3), ("geometric-mean", 5), ("oren-luenberger", 3)],
)
def test_the_initial_sizing_shows_where_no_step_has_been(sizing, factor):
    blocks = blocks_of([0, 1, 2])
    matrix = PartitionedMatrix(blocks, sr1=False, sizing=sizing, history=None)
    matrix.record(np.array([1.0, 0, 0]), np.array([3.0, 4, 0]))
    assert assembled(blocks, matrix)[2, 2] == pytest.approx(factor)


@pytest.mark.parametrize(("curvature", "factor"), [(2.0, 0.75), (8.0, 1.0)])
def test_selective_sizing_only_shrinks(curvature, factor):
    """Eq. 7.12 with alpha = 1/2, after a step that showed the curvature 4."""
    blocks, unit = blocks_of([0, 1, 2]), np.eye(3)
    matrix = PartitionedMatrix(blocks, sr1=False, sizing="selective", history=None)
    matrix.record(unit[0], 4 * unit[0])
    matrix.record(unit[1], curvature * unit[1])
    assert np.diag(assembled(blocks, matrix)) == pytest.approx([4 * factor, curvature, 4 * factor])


def test_a_limited_memory_forgets():
    blocks, unit = blocks_of([0, 1]), np.eye(2)
    matrix = PartitionedMatrix(blocks, sr1=True, sizing="none", history=2)
    matrix.record(unit[0], 7 * unit[0])
    matrix.record(unit[1], 3 * unit[1])
    assert np.diag(assembled(blocks, matrix)) == pytest.approx([7, 3])
    matrix.record(unit[1], 3 * unit[1])
    assert np.diag(assembled(blocks, matrix)) == pytest.approx([1, 3])


def test_each_row_hands_its_part_of_a_shared_variable_to_its_own_block():
    """The rows are 2 x0 p and 5 x1 p, with p the third variable."""
    blocks = blocks_of([0, 2], [1, 2])
    splitter = SecantSplitter(blocks, pattern([(0, 0), (0, 2), (1, 1), (1, 2)]))
    x0, x1, p = 0.1, 0.2, 0.3
    changes = np.array([2 * p, 2 * x0, 5 * p, 5 * x1])
    assert splitter.split(changes, 0.0) == pytest.approx(changes)


@quick
@seeds
def test_the_secant_equations_of_the_blocks_add_up_to_the_whole_one(seed):
    rng = np.random.default_rng(seed)
    blocks = blocks_of([0, 1, 5], [1, 2, 5], [3, 4, 5])
    derivatives = pattern(np.argwhere(rng.random((5, 6)) < 0.4))
    changes = rng.normal(size=len(derivatives.rows))
    split = SecantSplitter(blocks, derivatives).split(changes, 0.0)
    whole = np.bincount(derivatives.cols, changes, 6)
    assert np.bincount(blocks.members, split) == pytest.approx(whole)
