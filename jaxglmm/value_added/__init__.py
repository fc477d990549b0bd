"""Value-added models of teachers' effects on scores, with dropout that may be informative."""

from jaxglmm.value_added.model import fit
from jaxglmm.value_added.results import ValueAdded, rank_changes

__all__ = ["ValueAdded", "fit", "rank_changes"]
