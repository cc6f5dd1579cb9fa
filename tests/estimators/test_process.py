"""Fits in forked children and in threads. They return, and leave the process as they found it."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import sklearn
import torch

from tests.estimators.cases import TARGETS, WEIGHTS, X, assert_same_fit, ours

# Each child must end within the alarm, which is there only so that a hang fails the test.
FORKS = """
import os, signal
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.sparse, sklearn.linear_model, torch

rng = np.random.default_rng(0)
X = rng.normal(size=(4000, 10))
y = rng.poisson(np.exp(X[:, 0] / 2)).clip(max=2)
half = torch.tensor(X).half()

def in_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()

def fits():
    from torch_optten import OptimalTensorOptimizer
    from torch_optten.estimators import LogisticRegression, PoissonRegressor
    from torch_optten.matrices.forks import one_thread_if_forked

    models = LogisticRegression().fit(X, y > 0), LogisticRegression(l1_ratio=1).fit(scipy.sparse.csr_matrix(X), y)
    found = np.r_[models[0].predict_proba(half)[0], models[1].coef_[0], PoissonRegressor().fit(half, y).coef_]
    with one_thread_if_forked():
        inside = torch.get_num_threads(), in_thread()
    assert inside == (2 if os.getpid() == parent else 1, 2) and torch.get_num_threads() == in_thread() == 2
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    OptimalTensorOptimizer([w]).step(lambda: (torch.tensor(X) @ w - torch.tensor(y)).square().mean())
    return np.r_[found, w.detach().numpy()]

def in_child(work):
    if not (pid := os.fork()):
        signal.alarm(60)
        work()
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0

torch.optim.SGD([torch.zeros(1)])  # its slow imports then happen once, and not in each process
parent = os.getpid()
torch.set_num_threads(2)
torch.ones(10**6).exp()
in_child(fits)  # which imports the package only after the fork
expected = fits()
in_child(lambda: np.testing.assert_allclose(fits(), expected, atol=1e-6))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a fork is unsafe for other reasons too")
def test_a_fit_in_a_forked_child_returns():
    ran = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def fit(case):
    family, penalised, form = case
    return ours(family, penalised).fit(form(np.c_[X, X[:, 0]]), TARGETS[family], WEIGHTS)


CASES = [
    (f, penalised, form) for f in TARGETS for penalised in (True, False) for form in (np.array, scipy.sparse.csr_matrix)
]


def settings():
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_float32_matmul_precision()
    generators = (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        torch.get_rng_state().tolist(),
    )
    return modes, generators, torch.get_num_threads(), torch.get_default_dtype(), np.geterr(), sklearn.get_config()


def test_fits_that_overlap_in_threads_equal_those_in_turn_and_change_no_setting():
    before, interval = settings(), sys.getswitchinterval()
    expected = [fit(case) for case in CASES]
    sys.setswitchinterval(1e-5)  # so that the threads overlap as they do on many cores
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(fit, CASES))
    finally:
        sys.setswitchinterval(interval)
    for mine, other in zip(found, expected, strict=True):
        assert_same_fit(mine, other, 0)
    assert settings() == before


def test_a_fit_rewinds_no_generator_under_another_thread():
    draws = []
    with ThreadPoolExecutor(1) as pool:
        fits = pool.submit(lambda: [fit(case) for case in CASES[::3]])
        for _ in range(10**6):
            draws.append((random.random(), np.random.random(), torch.rand(()).item()))
            if fits.done():
                break
    assert fits.result() and all(len(set(numbers)) == len(draws) for numbers in zip(*draws, strict=True))
