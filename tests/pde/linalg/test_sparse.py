"""Products of distributed matrices with blocks, and solves with a nearby matrix's factors, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from firedrake.petsc import PETSc
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from goed_fd._pde.linalg.nearby import solve_nearby
from goed_fd._pde.linalg.sparse import Sparse
from goed_fd._pde.linalg.sweeps import SweepSolver

COMM = MPI.COMM_WORLD


def share_of(size, random):
    """This rank's rows, of which it may have none."""
    edges = [0, *np.sort(random.integers(0, size + 1, COMM.size - 1)), size]
    return slice(edges[COMM.rank], edges[COMM.rank + 1])


def distributed(dense, rows, columns):
    own = scipy.sparse.csr_matrix(dense[rows])
    sizes = [(rows.stop - rows.start, dense.shape[0]), (columns.stop - columns.start, dense.shape[1])]
    csr = (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=COMM)


@pytest.mark.parametrize("seed", range(12))
def test_a_product_on_any_partition_matches_dense_algebra(seed):
    random = np.random.default_rng(seed)
    height, width, count = random.integers(1, 14, 3)
    dense = random.standard_normal((height, width)) * (random.random((height, width)) < 0.5)
    rows, columns = share_of(height, random), share_of(width, random)
    matrix = Sparse(distributed(dense, rows, columns))
    for product, expected, given_rows, found_rows in (
        (matrix, dense, columns, rows),
        (matrix.T, dense.T, rows, columns),
    ):
        block = random.standard_normal((expected.shape[1], count))
        assert product @ np.asfortranarray(block[given_rows]) == pytest.approx((expected @ block)[found_rows])


@pytest.mark.serial
@settings(max_examples=40)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1e-2, 0.1, 10.0]), st.sampled_from([1.0, 1e-12]))
def test_an_iteration_is_accurate_in_a_tiny_field_too_or_gives_up(seed, distance, scale):
    random, size = np.random.default_rng(seed), 40
    fields, everything = [slice(0, 20), slice(20, size)], slice(0, size)
    near = np.eye(size) + 0.03 * random.standard_normal((size, size))
    near[fields[0], fields[1]] = near[fields[1], fields[0]] = 0.0
    dense = near.copy()
    dense[fields[1], fields[1]] += distance / 10 * random.standard_normal((20, 20))
    expected = random.standard_normal(size) * np.repeat([1.0, scale], 20)
    factors = SweepSolver(scipy.sparse.csr_matrix(near), COMM)
    found, _ = solve_nearby(distributed(dense, everything, everything), factors, dense @ expected, fields, 1e-10, 20)
    assert found is not None or distance > 0.01
    for field in fields if found is not None else ():
        assert np.linalg.norm((found - expected)[field]) <= 1e-9 * np.linalg.norm(expected[field])
