"""Slow, dense versions of the mathematics, in the paper's own terms, for the kernels to be held to."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag


def dense_z(design, response):
    """A response's Z, with the effects of all groups in order, level by level."""
    parts = []
    for group in design.groups:
        Z = np.zeros((len(response.y), len(group.levels), len(group.dimensions)))
        if membership := response.predictors.memberships.get(group.name):
            np.add.at(Z, (np.arange(len(Z))[:, None], membership.levels), membership.values)
        parts.append(Z.reshape(len(Z), -1))
    return np.hstack(parts)


def dense_g(design, matrices):
    return block_diag(
        *(
            np.kron(group.prior.times(np.eye(len(group.levels))), G)
            for group, G in zip(design.groups, matrices, strict=True)
        )
    )


def find_mode(derivatives, Z, offset, G):
    b = np.zeros(len(G))
    for _ in range(60):
        d1, d2, *_ = derivatives(offset + Z @ b)
        step = np.linalg.solve(np.linalg.inv(G) - (Z.T * d2) @ Z, Z.T @ d1 - np.linalg.solve(G, b))
        b += step / max(1, np.abs(step).max())
    return b


def appendix_b(derivatives, Z, offset, G):
    """E[b], var[b] and E[d1] by the paper's traces, one component at a time. Also the mode and V."""
    b = find_mode(derivatives, Z, offset, G)
    d1, d2, d3, d4 = derivatives(offset + Z @ b)
    V = np.linalg.inv(np.linalg.inv(G) - (Z.T * d2) @ Z)

    def sum_of_outer_products(weights):
        return (Z.T * weights) @ Z

    size = len(b)
    d_sigma = [-sum_of_outer_products(d3 * (Z @ V[k])) for k in range(size)]
    mean = np.array([b[k] - 0.5 * np.trace(V @ d_sigma[k]) for k in range(size)])
    variance = V.copy()
    for k in range(size):
        for d in range(size):
            d2_mode = V @ sum_of_outer_products(d3 * (Z @ V[d])) @ V[k]
            d2_sigma = -sum_of_outer_products(d3 * (Z @ d2_mode) + d4 * (Z @ V[k]) * (Z @ V[d]))
            variance[k, d] -= 0.5 * np.trace(V @ d2_sigma - V @ d_sigma[d] @ V @ d_sigma[k])
    expected_d1 = d1.copy()
    for row, z in enumerate(Z):
        d_sigma_row = -sum_of_outer_products(d3 * (Z @ V @ (d2[row] * z))) - d3[row] * np.outer(z, z)
        expected_d1[row] -= 0.5 * np.trace(V @ d_sigma_row)
    return mean, variance, expected_d1, b, V


def cumulants(log_density, mode):
    """The gradient and Hessian at zero of the Laplace cumulant-generating function."""

    def generating_function(c):
        def newton(b, _):
            return b - jnp.linalg.solve(jax.hessian(log_density)(b), jax.grad(log_density)(b) + c), None

        # From the mode, two steps make the first three derivatives in c exact.
        b = jax.lax.scan(newton, mode, length=2)[0]
        return log_density(b) + c @ b - 0.5 * jnp.linalg.slogdet(-jax.hessian(log_density)(b))[1]

    both = jax.jit(jax.jacfwd(lambda c: (jax.grad(generating_function)(c),) * 2, has_aux=True))
    variance, mean = both(np.zeros_like(mode))
    return np.asarray(mean), np.asarray(variance)
