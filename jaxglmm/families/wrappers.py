"""What all functions that wrap a family share: parts that pickle and are equal by value."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import Selective
from jaxglmm.families.base import Family
from jaxglmm.families.by_row import FamilyRows, derivatives_by_row
from jaxglmm.families.parameter import Parameter

_SUMMED = 2000  # whole numbers, over which a mass function adds up to one


@dataclass(frozen=True)
class Wrapper:
    """Its methods are the wrapped family's functions. They are offered all values, by name."""

    base: Family

    prefix: ClassVar[str]

    def base_values(self, values: dict[str, Any]) -> dict[str, Any]:
        """The parameters and columns that the base family takes."""
        return {name: values[name] for name in self.base.value_names if name in values}

    def base_loglik(self, y: Any, eta: Any, values: dict[str, Any]) -> jax.Array:
        return self.base.log_likelihood(y, eta, **self.base_values(values))

    def wrapped(
        self, parameters: tuple[Parameter, ...] = (), columns: tuple[str, ...] = (), /, **parts: Any
    ) -> Family:
        """`parts` replace the base's. For a function, give the base's functions that its method needs."""
        base, added = self.base, [*(parameter.name for parameter in parameters), *columns]
        refusal = f"The family {base.name!r} cannot be {self.prefix.replace('_', '-')}"
        if base.hand_coded:
            raise InputError(f"{refusal}: it has hand-coded derivatives, which would no longer apply.")
        if base.has_categories:
            raise InputError(f"{refusal}: it has categories.")
        if taken := set(added) & set(base.value_names):
            raise InputError(f"The family {base.name!r} has {taken.pop()!r} already.")
        made = replace(
            base,
            name=f"{self.prefix}_{base.name}",
            parameters=(*base.parameters, *parameters),
            columns=(*columns, *base.columns),
            gaussian=False,
            original=None,
        )
        for role, needs in parts.items():
            if isinstance(needs, list):
                names = set(added).union(*(getattr(need, "names", base.value_names) for need in needs))
                parts[role] = Selective(_Method(self, role), tuple(sorted(names))) if all(needs) else None
        made = replace(made, log_likelihood=_Method(self, "log_likelihood", made.value_names), **parts)
        return replace(made, original=made) if base.is_builtin else made


@dataclass(frozen=True)
class _Method:
    wrapper: Wrapper
    name: str
    positional: tuple[str, ...] = ()  # the values that may follow y and eta without their names

    def __call__(self, *leading: Any, **values: Any) -> Any:
        if self.positional:
            leading, values = leading[:2], dict(zip(self.positional, leading[2:], strict=False)) | values
        return getattr(self.wrapper, self.name)(*leading, **values)


def supports(family: Family, y: float) -> bool:
    """Whether a row may have this outcome. A family that states no support takes any."""
    columns = dict.fromkeys(set(family.columns) - set(family.optional_columns), np.ones(1))
    return family.support is None or bool(np.all(family.support(np.array([y]), **columns)))


def is_discrete(family: Family) -> bool:
    """By its support; or, if it states none, by whether its likelihood adds up to one over 0, 1, 2, ..."""
    if family.outcome == "binary" or family.support is not None:
        return family.outcome == "binary" or not any(supports(family, y) for y in (0.5, 1.5, -0.5))
    if set(family.columns) - set(family.optional_columns):
        raise InputError(
            f"Give the family {family.name!r} a support=, which tells whether it is one of counts."
        )
    values = {parameter.name: parameter.starting_value() for parameter in family.parameters}
    outcomes = np.arange(_SUMMED)
    by_eta = [FamilyRows.of(family, outcomes, np.full(_SUMMED, eta), values) for eta in (-0.5, 0.5)]
    totals = [np.nansum(np.exp(derivatives_by_row(family, 0, rows))) for rows in by_eta]
    return np.allclose(totals, 1, atol=1e-3)
