"""One rank of the tests in test_ranks.py:  python -m tests.ranks.rank_worker RANK SIZE FOLDER SCENARIO..."""

import copy
import datetime
import math
import os
import pickle
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import closure_of, data, run
from tests.uncertainty.cases import Opaque
from torch_optten import OptimalTensorOptimizer, TensorBoardMonitor
from torch_optten.baselines import AcceleratedGradient

X, labels = data(n=600, d=8, classes=3)
X[:100] *= X[:100].abs() > 1  # the first shard is the sparse one
EDGES = {1: [0, 600], 2: [0, 100, 600], 3: [0, 100, 450, 600]}
L1, GROUPS, BOUNDS = 0.02, 0.05, (-0.2, 0.3)
TIMEOUT = datetime.timedelta(seconds=30)


def objective(z, targets, weight, share=1 / 600):
    return share * F.cross_entropy(z, targets, reduction="sum") + 1e-3 * weight.square().sum()


def new_model():
    model = torch.nn.Linear(8, 3, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    return model


class Rank:
    """Each public method is a scenario."""

    def __init__(self, rank, size, folder):
        self.rank, self.size, self.folder = rank, size, folder
        self.X, self.labels = (t[EDGES[size][rank] : EDGES[size][rank + 1]] for t in (X, labels))
        self.model, self.calls = new_model(), 0

    def _loss(self, z=None):
        self.calls += 1
        return objective(self.model(self.X) if z is None else z, self.labels, self.model.weight, self.size / 600)

    def _optimizer(self, kind=OptimalTensorOptimizer, **options):
        self.opt = kind(self.model.parameters(), **{"process_group": dist.group.WORLD} | options)
        return self.opt

    def _fit(self, loss=None, **options):
        run(self._optimizer(**options), closure_of(self.opt, loss or self._loss), steps=40)

    def group(self):
        self.model.weight.data += self.rank  # rank 0's start is everyone's
        self._fit()

    def _sparse(self, **options):
        """Only one rank has the penalty, and the objective is the mean."""
        penalty = lambda: L1 * self.size * self.model.weight.abs().sum() if self.rank == 0 else 0
        self._fit(lambda: self._loss() + penalty(), **options)

    def bounds_and_l1(self):
        self._sparse(bounds=BOUNDS)

    def bounds_and_l1_streaming(self):
        self._sparse(bounds=BOUNDS, engine="streaming")

    def clamp_and_l1(self):
        self.model.register_forward_pre_hook(lambda model, _: [model.weight.data.clamp_(*BOUNDS), None][1])
        self.model.weight.data += 1
        self._sparse()

    def kinks(self):
        """Only one rank has the penalty on groups."""
        groups = lambda: GROUPS * self.size * self.model.weight.norm(dim=0).sum() if self.rank == 0 else 0
        hinges = lambda: F.multi_margin_loss(self.model(self.X), self.labels, reduction="sum") * self.size / 600
        self._fit(lambda: hinges() + groups(), bounds=BOUNDS, max_iter=3)

    def kinks_on_one_rank(self):
        self._fit(
            lambda: self._loss() + (GROUPS * self.size * self.model.weight.norm(dim=0).sum() if self.rank == 1 else 0)
        )

    def kinks_and_an_empty_shard(self):
        loss = lambda: self.model(X).sub(labels[:, None]).abs().mean() * self.size if self.rank == 0 else None
        run(self._optimizer(), loss)

    def float32(self):
        self.model, self.X = self.model.float(), self.X.float()
        self._fit()

    def third_order(self):
        self._fit(order=3, eta=1.0)

    def baseline(self):
        self._fit(kind=AcceleratedGradient)

    def ddp(self):
        wrapper = DistributedDataParallel(self.model)
        self._fit(lambda: self._loss(wrapper(self.X)), process_group=None)

    def ddp_forward(self):
        wrapper = DistributedDataParallel(self.model, find_unused_parameters=True)
        self._fit(lambda: self._loss(wrapper.forward(self.X)), process_group=None)

    def ddp_static(self):
        wrapper = DistributedDataParallel(self.model, static_graph=True)
        self._fit(lambda: self._loss(wrapper(self.X)), process_group=None)

    def different_options(self):
        self._fit(engine="autograd" if self.rank else "auto")

    def ddp_clipped(self):
        wrapper = DistributedDataParallel(self.model)

        def closure():
            loss = self._loss(wrapper(self.X))
            loss.backward()
            torch.nn.utils.clip_grad_norm_(wrapper.parameters(), 0.05)
            return loss

        run(self._optimizer(process_group=None), closure)

    def ddp_batches(self):
        wrapper = DistributedDataParallel(self.model)

        def closure():  # the ranks make different numbers of backward calls
            for rows, targets in zip(self.X.split(50), self.labels.split(50), strict=True):
                (objective(wrapper(rows), targets, self.model.weight, 1 / 50) * self.size / 12).backward()

        run(self._optimizer(process_group=None, memory_budget=20_000), closure)

    def ddp_no_sync(self):
        wrapper, half = DistributedDataParallel(self.model), len(self.X) // 2
        part = lambda rows: objective(wrapper(self.X[rows]), self.labels[rows], self.model.weight, self.size / 300) / 2

        def closure():
            with wrapper.no_sync():
                part(slice(half)).backward()
            part(slice(half, None)).backward()

        run(self._optimizer(process_group=None), closure)
        assert wrapper.require_backward_grad_sync

    def ddp_buffers_and_an_empty_shard(self):
        self.model.register_buffer("unit", torch.ones(3))
        wrapper = DistributedDataParallel(self.model)
        whole = lambda: self.size * objective(wrapper(X), labels, self.model.weight)
        run(self._optimizer(), whole if self.rank == 0 else lambda: None)
        wrapper(X)  # the ranks must still agree on whether to send the buffers

    def one_has_a_domain(self):
        def loss():
            if self.rank == 1 and self.model.weight.any():  # it refuses the first point after the start
                self.refused = getattr(self, "refused", self.model.weight.detach().clone())
                if torch.equal(self.refused, self.model.weight):
                    raise ValueError("outside the domain")
            return self._loss()

        self._fit(loss, max_iter=1)

    def sparse_shard(self):
        rows = self.X.to_sparse() if self.rank == 0 else self.X
        self._fit(lambda: self._loss(rows @ self.model.weight.T))

    def empty_shard(self):
        whole = lambda: self.size * objective(self.model(X), labels, self.model.weight)
        run(self._optimizer(), whole if self.rank == 0 else lambda: None)

    def one_needs_differences(self):
        def closure():
            loss = self._loss()
            if self.rank == 1:
                self.model.weight.grad = torch.autograd.grad(loss, self.model.weight)[0]
            else:
                loss.backward()
            return loss

        run(self._optimizer(), closure)

    def one_has_a_wrong_tape(self):
        def loss():
            far = self.rank == 1 and self.model.weight.abs().max() < 1e-9
            return self._loss() + (self.model.weight.pow(4).sum() if far else 0)

        self._fit(loss)

    def one_sees_nan(self):
        def loss():
            poison = self.rank == 1 and self.calls in (4, 5)
            return self._loss() * (math.nan if poison else 1)

        self._fit(loss, engine="autograd")

    def nan_at_the_start(self):
        self._fit(lambda: self._loss() * (math.nan if self.rank == 1 else 1))

    def independent(self):
        if self.rank == 0:  # any message would wait in vain
            self._fit(lambda: objective(self.model(X), labels, self.model.weight), process_group=None)

    def logs(self):
        with TensorBoardMonitor(self._optimizer(), self.folder / f"events-{self.rank}"):
            run(self.opt, self._loss)

    def copied(self):
        self._optimizer(max_iter=2).step(self._loss)
        self.model, self.opt = pickle.loads(pickle.dumps(copy.deepcopy((self.model, self.opt))))
        run(self.opt, self._loss)

    def save(self):
        self._optimizer(max_iter=2).step(self._loss)
        if self.rank == 0:
            torch.save((self.model.state_dict(), self.opt.state_dict()), self.folder / "checkpoint.pt")

    def resume(self):
        model, state = torch.load(self.folder / "checkpoint.pt", weights_only=True)
        self.model.load_state_dict(model)
        self._optimizer().load_state_dict(state)
        run(self.opt, self._loss)

    def _failing(self, fail):
        def loss():
            if self.rank == 1 and len(self.accepted) == 2:
                fail()
            return self._loss()

        self.accepted = []
        self._optimizer(engine="autograd")
        self.opt.register_iteration_hook(lambda _: self.accepted.append(self.model.weight.detach().clone()))
        run(self.opt, loss)

    def raises(self):
        self._failing(lambda: 1 / 0)

    def _variances(self, loss, **options):
        self._fit(loss, **options)
        (self.accepted,) = self.opt.hessian(loss).inverse_diagonal()

    def hessian(self):
        self._variances(self._loss)

    def hessian_in_float32_under_ddp(self):
        self.X, wrapper = self.X.float(), DistributedDataParallel(self.model.float())
        self._variances(lambda: self._loss(wrapper(self.X)), process_group=None)

    def hessian_by_lanczos(self):
        self._variances(self._loss, memory_budget=18_000)

    def hessian_with_an_opaque_rank(self):
        self._variances(lambda: self._loss(Opaque.apply(self.model(self.X)) if self.rank else None))

    def hessian_with_a_kinked_rank(self):
        self._optimizer().hessian(lambda: self._loss() + (self.model.weight.max() if self.rank else 0))

    def hook_raises(self):
        self._optimizer()
        if self.rank == 0:
            self.opt.register_iteration_hook(lambda record: 1 / (record.iteration - 2))
        run(self.opt, self._loss)

    def killed(self):
        self._failing(lambda: os.kill(os.getpid(), signal.SIGKILL))


def main(rank, size, folder, scenarios):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store-{size}", TIMEOUT, size, rank)
    for name in scenarios:
        this, error = Rank(rank, size, folder), ""
        try:
            getattr(this, name)()
        except Exception as raised:
            error = repr(raised)
        opt = getattr(this, "opt", None)
        result = {"weight": this.model.weight.detach(), "error": error, "accepted": getattr(this, "accepted", None)}
        if opt is not None and opt.last is not None:
            result |= {"status": opt.status.value, "last": vars(opt.last), "grad": this.model.weight.grad}
        torch.save(result, folder / f"{name}-{size}-{rank}.pt")
    os._exit(0)  # a group with a dead rank cannot be shut down in order


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
