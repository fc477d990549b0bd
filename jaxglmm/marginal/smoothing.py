"""How widely a fit smooths the kinks of a response's likelihood.

The integral over the effects already smooths each row by the posterior standard deviation of its eta. A
spline that is a few times narrower changes it by little. Where the effects leave eta nearly certain, the
spline must be wide enough by itself to give the likelihood a curvature, and so standard errors.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglmm.design.arrays import ABSENT, Design, ResponseArrays
from jaxglmm.families.smoothed import Widths

_BLUNT, _SHARP = 1.5, 0.25  # posterior s.d. of eta
_FLOOR = 0.5  # times eta's scale and the cube root of coefficients over rows, as for a density's bandwidth
_GOLDEN = (5**0.5 - 1) / 2


class Smoothing(NamedTuple):
    """Of one response, in the units of eta."""

    sd: float  # the posterior s.d. of a row's eta, over its `thinness`
    floor: float  # the least smoothing in all

    @staticmethod
    def of(response: ResponseArrays, sds: np.ndarray, scale: float) -> "Smoothing":
        floor = _FLOOR * scale * np.cbrt(max(len(response.predictors.X.names), 1) / response.total_weight)
        return Smoothing(float(np.median(sds / thinness(response))), float(floor))

    def widths(self, response: ResponseArrays) -> Widths:
        """They vary a little by row, so that kinks fall anywhere in their cells, and their errors cancel."""
        sds, dither = self.sd * thinness(response), 0.85 + 0.3 * (np.arange(len(response.y)) * _GOLDEN % 1)
        sharp = dither * np.maximum(_SHARP * sds, self.floor - sds)
        return Widths(np.maximum(_BLUNT * sds, self.floor), sharp)

    def is_at_floor(self, response: ResponseArrays) -> bool:
        return bool(self.floor > 2 * self.sd * np.median(thinness(response)))


def thinness(response: ResponseArrays) -> np.ndarray:
    """The root of the sum, over a row's levels, of one over their numbers of rows."""
    total = np.zeros(len(response.y))
    for membership in response.predictors.memberships.values():
        is_member, levels = membership.levels != ABSENT, np.maximum(membership.levels, 0)
        counts = np.bincount(levels.ravel(), (is_member * response.weights[:, None]).ravel())
        total += (is_member / np.maximum(counts, 1.0)[levels]).sum(1)
    return np.sqrt(np.maximum(total, 1 / response.total_weight))


def suited(
    design: Design, present: Sequence[Smoothing | None], moments: Sequence[Sequence[np.ndarray]]
) -> tuple[list[Smoothing | None], np.ndarray]:
    """From each response's leverages and weights W at a mode. The ratios are (responses with kinks, 2)."""
    found, ratios = [*present], []
    for index, (response, old) in enumerate(zip(design.all_rows, present, strict=True)):
        if old:
            leverage, weights = (array[: len(response.y)] for array in moments[index])
            sds, information = (
                np.sqrt(np.maximum(leverage, 0.0)),
                np.abs(weights).sum() / response.total_weight,
            )
            # The weights of a distribution's rows are relative to a normal's, and so tell no scale.
            scale = max(information, 1e-100) ** -0.5 if index < len(design.responses) else np.median(sds)
            found[index] = new = Smoothing.of(response, sds, scale)
            ratios.append(np.median(np.divide(new.widths(response), old.widths(response)), axis=1))
    return found, np.array(ratios)


def to_details(design: Design, smoothings: Sequence[Smoothing | None]) -> dict[str, str | float]:
    pairs = zip(design.all_rows, smoothings, strict=False)
    return {
        _key(response, name): value
        for response, smoothing in pairs
        for name, value in (smoothing._asdict() if smoothing else {}).items()
    }


def from_details(design: Design, details: Mapping[str, Any]) -> tuple[Smoothing | None, ...]:
    values = (
        [details.get(_key(response, name)) for name in Smoothing._fields] for response in design.all_rows
    )
    return tuple(None if None in each else Smoothing(*each) for each in values)  # type: ignore[arg-type]


def _key(response: ResponseArrays, name: str) -> str:
    return f"smoothing_{name}[{response.name}]"
