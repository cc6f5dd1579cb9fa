"""Seeded property tests of the cubic model's solver, against dense solutions."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

from torch_optten.subproblem.lanczos import Lanczos

SPECTRA = {
    "definite": lambda rng, n: rng.uniform(0.1, 10, n),
    "singular": lambda rng, n: np.where(np.arange(n) % 2, rng.uniform(0.1, 10, n), 0),
    "indefinite": lambda rng, n: rng.uniform(-5, 5, n),
    "badly scaled": lambda rng, n: 10 ** rng.uniform(-6, 6, n),
    "repeated": lambda rng, n: rng.choice([1.0, 3.0], n),
    "zero": lambda rng, n: np.zeros(n),
}


def instance(spectrum, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 60))
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (Q * SPECTRA[spectrum](rng, n)) @ Q.T, rng.normal(size=n), 10 ** rng.uniform(-2, 2)


def dense_step(H, g, M):
    """The root of ||(H + t I)^-1 g|| = t / M, by bracketing."""
    values, vectors = np.linalg.eigh(H)
    least, h = max(0, -values[0]), vectors.T @ g
    excess = lambda u: np.linalg.norm(h / (values + least + np.exp(u))) - (least + np.exp(u)) / M
    return -vectors @ (h / (values + least + np.exp(scipy.optimize.brentq(excess, -60, 60, xtol=1e-14))))


def lanczos(H, g, solve=None, limit=1000):
    krylov = Lanczos(torch.from_numpy(H).mv, torch.from_numpy(g), limit, solve)
    krylov.grow(lambda: False)
    return krylov


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_step_is_the_dense_minimiser(spectrum):
    for seed in range(20):
        H, g, M = instance(spectrum, seed)
        krylov, expected = lanczos(H, g), dense_step(H, g, M)
        solution = krylov.minimise(M)
        s = krylov.step(solution).numpy()
        assert np.linalg.norm(s - expected) <= 1e-7 * np.linalg.norm(expected)
        assert solution.decrease == pytest.approx(-(g @ s + s @ H @ s / 2 + M * np.linalg.norm(s) ** 3 / 3), rel=1e-7)


def test_a_preconditioner_puts_the_cubic_term_in_its_norm():
    for seed in range(20):
        H, g, M = instance("indefinite", seed)
        A = np.random.default_rng(seed).normal(size=H.shape)
        P = A @ A.T + np.eye(len(g))
        root = scipy.linalg.fractional_matrix_power(P, -0.5).real
        krylov = lanczos(H, g, torch.from_numpy(np.linalg.inv(P)).mv)
        expected = root @ dense_step(root @ H @ root, root @ g, M)
        np.testing.assert_allclose(krylov.step(krylov.minimise(M)), expected, rtol=1e-6, atol=1e-9)


def test_a_short_basis_reports_its_true_residual_and_product():
    for seed in range(20):
        H, g, M = instance("definite", seed)
        krylov = lanczos(H, g, limit=3)
        solution = krylov.minimise(M)
        s = krylov.step(solution).numpy()
        assert krylov.size <= 3
        assert solution.residual == pytest.approx(np.linalg.norm(g + H @ s + M * np.linalg.norm(s) * s), abs=1e-10)
        np.testing.assert_allclose(krylov.image(solution), H @ s, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_model_changes_nothing(scale):
    H, g, M = instance("indefinite", 3)
    krylov = lanczos(scale * H, scale * g)
    np.testing.assert_allclose(krylov.step(krylov.minimise(scale * M)), dense_step(H, g, M), rtol=1e-7)


@pytest.mark.parametrize(("diagonal", "length"), [([1.0, 2.0], 0), ([0.0, 0.0], 0), ([-3.0, 2.0], 1.5)])
def test_a_zero_gradient_moves_only_along_negative_curvature(diagonal, length):
    krylov = lanczos(np.diag(diagonal), np.zeros(2))
    np.testing.assert_allclose(krylov.step(krylov.minimise(2.0)).abs(), [length, 0], atol=1e-12)


@pytest.mark.parametrize("spectrum", ["definite", "singular", "indefinite", "badly scaled"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_long_basis_gives_the_dense_step_and_decrement(spectrum, preconditioned):
    rng, n = np.random.default_rng(0), 250
    Q, unit = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(0.5, 2, n) if preconditioned else np.ones(n)
    H, g = (Q * SPECTRA[spectrum](rng, n)) @ Q.T, rng.normal(size=n)
    krylov = lanczos(H, g, torch.from_numpy(unit**2).mul if preconditioned else None)
    solution, expected = krylov.minimise(0.01), unit * dense_step(H * unit * unit[:, None], unit * g, 0.01)
    s = krylov.step(solution).numpy()
    assert krylov.size > 100
    assert np.linalg.norm(s - expected) <= 1e-6 * np.linalg.norm(expected)
    assert np.linalg.norm(krylov.image(solution).numpy() - H @ s) <= 1e-9 * np.linalg.norm(H, 2) * np.linalg.norm(s)
    if spectrum in ("definite", "badly scaled"):
        assert krylov.newton(1e-300)[0] == pytest.approx(g @ np.linalg.solve(H, g) / 2, rel=1e-3)


def test_a_long_definite_basis_needs_no_eigendecomposition(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda T: sizes.append(len(T)) or eigh(T))
    krylov = lanczos(np.diag(np.geomspace(1e-5, 1, 400)), np.ones(400))
    assert krylov.size == 400 and max(sizes) <= 64
    assert krylov.values[0] == pytest.approx(1e-5) and krylov.h_norm == pytest.approx(1.0)
