import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from pyomo_procopt.linalg.matching import maximum_matching


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(1, 25), st.integers(1, 25), st.floats(0.02, 0.3), st.integers(0, 2**31))
def test_the_matching_has_the_structural_rank(m, n, density, seed):
    present = np.random.default_rng(seed).random((m, n)) < density
    row_of = maximum_matching(csr_array(present))
    matched = (row_of >= 0).nonzero()[0]
    assert present[row_of[matched], matched].all()
    assert len(set(row_of[matched])) == len(matched) == structural_rank(csr_array(present))
