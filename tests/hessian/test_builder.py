"""The one builder of the Hessian, at each detail and on any coordinates, against dense matrices from torch.func."""

import pytest
import scipy.sparse
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, data
from torch_optten.hessian.builder import Builder, Request
from torch_optten.hessian.detail import Detail
from torch_optten.hessian.summary import Summary
from torch_optten.matrices.dense import Dense
from torch_optten.matrices.sparse import Sparse
from torch_optten.precondition.policy import PreconditionerMemory, Preconditioning
from torch_optten.ranks import Ranks
from torch_optten.structure.families import Binomial, Softmax
from torch_optten.structure.layer import Block, Layer, Selection
from torch_optten.structure.objective import Objective
from torch_optten.structure.outputs import StructureOutputs
from torch_optten.structure.terms import FitTerm

RIDGE = 0.01


class Regression:
    """The coefficients have a row for each output, with the intercept first."""

    def __init__(self, classes, sparse, n=300, d=12):
        X, self.y = data(n, d, classes)
        self.X, self.shape = X * (X.abs() > 1.8) if sparse else X + 3, (classes if classes > 2 else 1, d + 1)
        K, width = self.shape
        block = Block(Selection(1, (K, d), (width, 1)), Selection(0, (K, 1), (width, 1)))
        matrix = Sparse(scipy.sparse.csr_matrix(self.X.numpy()), X.device) if sparse else Dense(self.X)
        family = (Softmax if K > 1 else Binomial)(self.y[None], 1 / n)
        self.objective = Objective([FitTerm(Layer(block, matrix), family)], torch.full((K * width,), RIDGE))
        summary = Summary(2**29)
        summary.add(self.objective, through_closure=False)
        self.source = lambda point, visit: visit(self.objective, point)
        self.builder = Builder(summary, self.source, Ranks(), 2**29)

    def loss(self, x):
        W = x.view(self.shape)
        z = F.linear(self.X, W[:, 1:], W[:, 0])
        fit = F.cross_entropy(z, self.y) if len(W) > 1 else F.binary_cross_entropy_with_logits(z[:, 0], self.y)
        return fit + RIDGE / 2 * x.square().sum()

    def hessian(self, x):
        return torch.func.jacrev(torch.func.grad(self.loss))(x)

    def request(self, x, index=None):
        point, places = self.objective.evaluate(x), torch.arange(len(x)) if index is None else index
        product = self.objective.hessian(point)
        return Request(
            point, index, lambda v: product(torch.zeros_like(x).index_copy(0, places, v))[places], 999, 2e-16
        )

    def policy(self, x):
        outputs = StructureOutputs(self.source, Ranks(), True, self.objective.evaluate(x))
        return Preconditioning(self.builder, PreconditionerMemory(), outputs, single=False)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("detail", [Detail.DIAGONAL, Detail.FULL, Detail.PROBED])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_hessian_on_a_working_set_is_that_block_of_the_whole(classes, sparse, detail, share):
    problem = Regression(classes, sparse, n=600 if sparse else 300)
    x = 0.05 * torch.randn(problem.shape).flatten()
    index = (torch.rand(len(x)) < share).nonzero()[:, 0]
    expected = problem.hessian(x)[index][:, index]
    built = problem.builder.build(problem.request(x, index), detail)
    assert_close(built[0], expected.diagonal() if detail is Detail.DIAGONAL else expected, 1e-10)


def inverts(metric, H):
    return torch.allclose(torch.stack([metric.solve(row) for row in H]), torch.eye(len(H)), atol=1e-6)


def test_a_factor_is_kept_until_its_waste_has_paid_for_another():
    problem = Regression(2, False, n=5000)
    x, y = torch.zeros(13), torch.full((13,), 0.1)
    policy, hessian = problem.policy(x), problem.hessian
    assert inverts(policy.for_step(problem.request(x), 0), hessian(x))
    kept = policy.for_step(problem.request(y), 1)
    assert inverts(kept, hessian(x)) and not kept.current
    renewed = policy.for_step(problem.request(y), 50)
    assert inverts(renewed, hessian(y)) and renewed.current


@pytest.mark.parametrize(("move", "is_kept"), [(1e-3, True), (0.1, False)])
def test_a_verdict_takes_an_old_factor_only_if_no_row_has_moved_far(move, is_kept):
    problem = Regression(2, False)
    x, y = torch.zeros(13), torch.full((13,), move)
    policy = problem.policy(x)
    policy.for_step(problem.request(x), 0)
    assert inverts(policy.for_verdict(problem.request(y)), problem.hessian(x if is_kept else y))


def test_a_richer_detail_comes_once_the_work_has_paid_for_it():
    problem = Regression(10, False, n=2000, d=100)
    x = torch.zeros(1010)
    policy = problem.policy(x)
    assert not policy.for_step(problem.request(x), 0).whole
    assert not policy.for_step(problem.request(x), 10).whole
    assert policy.for_step(problem.request(x), 10_000).whole
