import numpy as np
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from rings import random_matrix

from fofb_service.design.gsvd import gsvd

seeds = st.integers(0, 2**32)


@st.composite
def shapes(draw):
    n = draw(st.integers(1, 40))
    return n, draw(st.integers(0, n))


def check_theorem_1(Rs, Rf):
    f, (n, nf) = gsvd(Rs, Rf), Rf.shape
    R = np.hstack([Rs, Rf])
    tolerance = 1e-13 * np.linalg.norm(R, 2)
    slow = np.append(f.sigma_s, np.ones(n - nf))
    np.testing.assert_allclose((f.X * slow) @ f.Us.T, Rs, rtol=0, atol=tolerance)
    np.testing.assert_allclose((f.X[:, :nf] * f.sigma_f) @ f.Uf.T, Rf, rtol=0, atol=tolerance)
    np.testing.assert_allclose(f.Us.T @ f.Us, np.eye(n), rtol=0, atol=1e-13)
    np.testing.assert_allclose(f.Uf.T @ f.Uf, np.eye(nf), rtol=0, atol=1e-13)
    np.testing.assert_allclose(f.sigma_s**2 + f.sigma_f**2, 1, rtol=0, atol=1e-13)
    assert (f.sigma_s > 0).all() and (f.sigma_f > 0).all()
    # Lemma 1: X has the singular values and left singular vectors of R.
    np.testing.assert_allclose(*map(scipy.linalg.svdvals, (f.X, R)), rtol=0, atol=tolerance)
    np.testing.assert_allclose(f.X @ f.X.T, R @ R.T, rtol=0, atol=tolerance * np.linalg.norm(R, 2))
    return f


@settings(max_examples=200)
@given(seeds, shapes(), st.floats(0, 8), st.floats(0, 8), st.floats(-3, 3))
def test_ill_conditioned_arrays(seed, shape, slow_decades, fast_decades, balance):
    rng, (n, nf) = np.random.default_rng(seed), shape
    Rf = random_matrix(rng, n, nf, 10**fast_decades, 10**balance) if nf else np.zeros((n, 0))
    check_theorem_1(random_matrix(rng, n, n, 10**slow_decades, 1), Rf)


@settings(max_examples=200)
@given(seeds, shapes(), st.data())
def test_planted_values_near_0_and_1_and_repeated(seed, shape, data):
    rng, (n, nf) = np.random.default_rng(seed), shape
    tangents = st.sampled_from([1e-8, 2e-8, 1e-4, 0.5, 1.0, 1 + 1e-12, 3.0, 1e4, 5e7, 1e8])
    angles = np.sort(np.arctan(data.draw(st.lists(tangents, min_size=nf, max_size=nf))))
    X, Us = random_matrix(rng, n, n, 10), random_matrix(rng, n, n, 1, 1)
    Uf = np.linalg.qr(rng.standard_normal((nf, nf)))[0]
    Rs = (X * np.append(np.sin(angles), np.ones(n - nf))) @ Us.T
    f = check_theorem_1(Rs, (X[:, :nf] * np.cos(angles)) @ Uf.T)
    np.testing.assert_allclose(f.sigma_s, np.sin(angles), rtol=0, atol=1e-13)
    np.testing.assert_allclose(f.sigma_f, np.cos(angles), rtol=0, atol=1e-13)
