"""What each solver would take for a model, in rough seconds on two cores. Only ratios matter much."""

from math import prod

from jaxglmm.linalg.direct.ordering import Ordering
from jaxglmm.linalg.iterative.analysis import count_exact
from jaxglmm.linalg.iterative.probes import FEWEST_PROBES
from jaxglmm.linalg.iterative.solver import BATCH

_SECONDS_TO_INDEX_A_PAIR, _SECONDS_A_PAIR = 6e-8, 3e-8
_SECONDS_AN_OPERATION = 6e-11  # of dense algebra
_SECONDS_A_SLOT = 2e-9  # of one row, in one step of conjugate gradients for one column
_SECONDS_A_ROW_SLOT = 2e-7  # in all of an E step but its solver
_SECONDS_TO_TRACE = 0.4  # the iterative solver's kernels
_SECONDS_NOBODY_MINDS = 1.5
_E_STEPS, _FINISHING_E_STEPS = 8, 2
_MOST_FREE_BATCHES = 2
_USUAL_STEPS = 10  # of conjugate gradients, for a well connected design


def can_afford_factor(ordering: Ordering) -> bool:
    """Whether finishing by the direct solver adds little, or less than the iterative fit takes."""
    return seconds_to_finish(ordering) <= max(_SECONDS_NOBODY_MINDS, _seconds_to_lead(ordering))


def is_worth_leading(ordering: Ordering) -> bool:
    """Whether the iterative solver should take the steps before the last ones."""
    saved = (_E_STEPS - _FINISHING_E_STEPS) * _seconds_to_factorise(ordering)
    return saved > _SECONDS_TO_TRACE + _seconds_to_lead(ordering)


def is_cheaper_than_probes(ordering: Ordering, probes: int, steps: int, is_once: bool) -> bool:
    """Whether the direct solver finishes sooner than this many probes, of so many steps each."""
    probing = _seconds_to_probe(ordering, probes - FEWEST_PROBES, steps)
    return seconds_to_finish(ordering) < (1 if is_once else _E_STEPS) * probing


def free_probes(ordering: Ordering) -> int:
    """How many probes take negligible time. Small models have few levels, so need more than large ones."""
    seconds = 4 * _E_STEPS * _seconds_to_probe(ordering, BATCH, _USUAL_STEPS)
    return FEWEST_PROBES + BATCH * min(int(_SECONDS_NOBODY_MINDS / seconds), _MOST_FREE_BATCHES)


def seconds_to_finish(ordering: Ordering) -> float:
    return _SECONDS_TO_INDEX_A_PAIR * ordering.n_pairs + _FINISHING_E_STEPS * _seconds_to_factorise(ordering)


def seconds_an_e_step(ordering: Ordering, is_direct: bool) -> float:
    by_solver = _seconds_to_factorise(ordering) if is_direct else _seconds_to_lead(ordering) / _E_STEPS
    return by_solver + _SECONDS_A_ROW_SLOT * ordering.n_rows * ordering.n_slots


def _seconds_to_factorise(ordering: Ordering) -> float:
    filled = [shape for shape, edges in ordering.stages if edges is None]
    eliminations = sum(2 * prod(shape) * (shape[1] + ordering.n_dense) ** 2 for shape in filled)
    operations = ordering.n_dense**3 + eliminations
    return _SECONDS_AN_OPERATION * operations + _SECONDS_A_PAIR * ordering.n_pairs


def _seconds_to_lead(ordering: Ordering) -> float:
    columns = FEWEST_PROBES + count_exact(ordering.remainder)
    return _E_STEPS * _seconds_to_probe(ordering, columns, _USUAL_STEPS)


def _seconds_to_probe(ordering: Ordering, columns: int, steps: int) -> float:
    related = sum(prod(group.shape) * group.prior.entries_a_level for group in ordering.remainder)
    return _SECONDS_A_SLOT * (ordering.n_rows * ordering.n_slots + related) * columns * steps
