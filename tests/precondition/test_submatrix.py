"""The Hessian on a working set, against dense solves with the same updates."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.hessian.test_builder import Regression
from torch_optten.precondition.submatrix import Submatrix


@pytest.mark.parametrize("size", [40, 300])
def test_it_follows_faces_and_updates_like_the_dense_matrix(size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, 2 * size))
    B, free = root @ root.T / size, rng.random(size) < 0.7
    matrix = Submatrix(B.copy())
    for turn in range(12):
        free ^= rng.random(size) < (0.4 if turn == 8 else 0.005)
        index, v = np.flatnonzero(free), rng.normal(size=free.sum())
        assert_allclose(matrix.solver(index)(v), np.linalg.solve(B[index][:, index], v), atol=1e-9)
        pairs = [(s, 0.8 * B @ s + 0.1 * s) for s in rng.normal(size=(1 + turn % 2, size))]
        matrix.learn(pairs, (0.3, 1.0))
        B = B * min(pairs[-1][0] @ pairs[-1][1] / (pairs[-1][0] @ B @ pairs[-1][0]), 1.0)
        for s, change in pairs:
            B = B + np.outer(change, change) / (s @ change) - np.outer(B @ s, B @ s) / (s @ B @ s)
        V = rng.normal(size=(size, 3))
        assert_allclose(matrix.times(V), B @ V, atol=1e-9)
    assert_allclose(matrix.diagonal(), B.diagonal())
    assert matrix.factorisations == 12 if size == 40 else matrix.factorisations < 5


def test_a_coordinate_that_makes_the_block_indefinite_is_refused():
    B = np.eye(200)
    B[199, :199] = B[:199, 199] = 1
    matrix = Submatrix(B)
    assert matrix.solver(np.arange(199)) is not None and matrix.solver(np.arange(200)) is None


def test_a_verdict_nearby_on_the_same_face_keeps_the_factor():
    problem, face = Regression(3, False), torch.arange(0, 39, 2)
    policy, x = problem.policy(zero := torch.zeros(39)), zero + 1e-3
    policy.for_verdict(problem.request(zero, face))
    factor = policy.memory.factor
    policy.forget_matrix()
    policy.for_verdict(problem.request(x, face))
    assert policy.memory.factor is factor
    for point, index in ((x, face[1:]), (x + 1, face[1:])):
        policy.for_verdict(problem.request(point, index))
        assert policy.memory.factor is not factor
        factor = policy.memory.factor


@pytest.mark.parametrize(("judged", "matrix"), [(0, False), (30, False), (580, True)])
def test_a_matrix_that_a_verdict_has_paid_for_goes_on_to_the_proximal_steps(judged, matrix):
    """A diagonal's step would change the face, and so call for another matrix in the next verdict."""
    problem = Regression(3, False, n=400, d=200)
    policy = problem.policy(x := torch.zeros(problem.shape).flatten())
    if judged:
        policy.for_verdict(problem.request(x, torch.arange(judged)), work=1000)
    policy.memory.spent = 0.0
    assert policy.for_proximal_step(problem.request(x, torch.arange(600)), problem.request(x), 0).is_matrix == matrix
