"""Random pedigrees, and their relationship matrix by the textbook's tabular method."""

import numpy as np

from jaxglmm.covariance.fields.pedigree import Pedigree, generations_of


def random_parents(rng, size, window=30, unknown=0.15):
    """Parents come earlier. They are few enough for much inbreeding, and now and then the same."""
    places = np.arange(size)[:, None]
    parents = places - rng.integers(5, window, (size, 2))
    return np.where((parents < 0) | (rng.random((size, 2)) < unknown), -1, parents)


def random_pedigree(rng, size, **options):
    parents = random_parents(rng, size, **options)
    return Pedigree.of(parents, generations_of(parents, 1000))


def tabular(parents):
    K = np.zeros((len(parents) + 1, len(parents) + 1))  # the last row is the unknown parent's
    for animal, (sire, dam) in enumerate(parents):
        K[animal, :animal] = K[:animal, animal] = 0.5 * (K[sire, :animal] + K[dam, :animal])
        K[animal, animal] = 1 + 0.5 * K[sire, dam]
    return K[:-1, :-1]
