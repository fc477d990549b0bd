from itertools import combinations

import jax

from jaxglmm.marginal.methods.expansions import CorrectedMean, FirstOrder, LaplaceLikelihood


def test_classes_with_the_same_fields_are_different_keys_to_jax():
    structures = [jax.tree.structure(kind()) for kind in (FirstOrder, CorrectedMean, LaplaceLikelihood)]
    assert not any(first == second for first, second in combinations(structures, 2))
