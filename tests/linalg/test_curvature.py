import numpy as np
from numpy.testing import assert_allclose

from jaxglmm.linalg.curvature import Curvature


def test_the_inverse_axes_give_back_a_lopsided_information():
    root = np.random.default_rng(0).normal(size=(4, 6)) * np.array([[1.0], [1e20], [1e3], [1e40]])
    information = root @ root.T
    back = Curvature.of(information, np.full(4, 10.0)).inverse_axes
    assert_allclose(back.T @ back, information, rtol=1e-10)
