"""What a family is: one row's log-likelihood, and what may be added to it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED, Selective, selective
from jaxglmm.families.forward_mode import by_forward_mode
from jaxglmm.families.parameter import Parameter
from jaxglmm.linalg.shapes import Scalar
from jaxglmm.tiers import kernel


class Trace(NamedTuple):
    """What JAX read in a user's functions. It tells apart two families that read different outer values."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of one row's "y" and values
    digest: str  # of every operation and constant
    has_loop: bool  # which forward mode passes, where reverse mode is slow or fails


@dataclass(frozen=True, repr=False)
class Family:
    """A conditional distribution of y given the linear predictor eta.

    Equal families share compiled kernels, so every field is hashable. `values` stands for the
    family's parameters, on their natural scale, and its data columns, by name.
    """

    name: str
    log_likelihood: Callable[..., Any]  # (y, eta, **values) for one row, with all constants
    link: str = ""
    parameters: tuple[Parameter, ...] = ()
    columns: tuple[str, ...] = ()  # per-row data that the function takes
    optional_columns: tuple[str, ...] = ()  # those among them with a default; left out when not given
    mean: Callable[..., Any] | None = None  # (eta, **values) for one row, in jax.numpy
    variance: Callable[..., Any] | None = None  # likewise
    sample: Callable[..., Any] | None = None  # (numpy Generator, eta, **values) for all rows, in NumPy
    start: Callable[..., Any] | None = None  # (y, **columns) -> {"eta": number, parameter: value}, in NumPy
    support: Callable[..., Any] | None = None  # (y, **columns) -> which rows are valid, in NumPy
    support_text: str = ""  # completes "needs ...", as in "whole numbers from 0 up"
    outcome: Literal["number", "binary", "ordinal", "nominal"] = "number"  # how labels in y are coded, from 0
    gaussian: bool = False  # quadratic in eta, with only scale parameters: every method is exact
    hand_coded: tuple[Selective | None, ...] = ()  # d1 to d4; None is the derivative of the one before
    cdf: Selective | None = None  # (y, eta, **values) -> P(Y <= y) for all rows, in NumPy
    has_zeros: bool = False  # a promise that its likelihood at 0 is a probability, whatever it is elsewhere
    has_kinks: bool = False  # of a built-in. A user's family is searched for them
    is_censored: bool = False  # whether its column `censored` is that of `families.censored`
    predictors: tuple[str, ...] = ()  # the parameters that have random effects, as eta does
    caution: Callable[..., str] | None = None  # (**constant parameters) -> a warning about such estimates
    row_trace: Trace | None = None  # of a user's family, once a model holds it
    original: "Family | None" = field(default=None, compare=False)  # the built-in that this was made from
    vector: bool = False  # whether a row's y is a vector, as its mean, variance and draws then are

    def __call__(self, y: Any, eta: Any, *args: Any, **values: Any) -> Any:
        return self.log_likelihood(y, eta, *args, **values)

    def __repr__(self) -> str:
        names = [parameter.name for parameter in self.parameters]
        parts = {"link": self.link, "params": names, "columns": [*self.columns]}
        return f"Family({self.name!r}{''.join(f', {key}={part!r}' for key, part in parts.items() if part)})"

    @property
    def value_names(self) -> tuple[str, ...]:
        """Its parameters, then its columns, with the optional ones last."""
        columns = sorted(self.columns, key=self.optional_columns.__contains__)
        return *(parameter.name for parameter in self.parameters), *columns

    @property
    def has_categories(self) -> bool:
        return self.outcome in ("ordinal", "nominal")

    @property
    def may_have_kinks(self) -> bool:
        return self.has_kinks or not (self.is_builtin or self.gaussian)

    @property
    def has_mask(self) -> bool:
        """Whether it takes rows with missing entries. The mask is among its columns."""
        return self.vector and OBSERVED in self.columns

    @property
    def outcome_shape(self) -> tuple[int, ...]:
        """Of one row's y, once a model holds it."""
        return dict(self.row_trace.shapes)["y"] if self.row_trace else ()

    @property
    def has_loop(self) -> bool:
        return bool(self.row_trace and self.row_trace.has_loop)

    @property
    def is_forward(self) -> bool:
        """Forward mode traces less, but a user's function may have only a reverse rule."""
        return self.is_builtin or self.has_loop

    def is_automatic(self, order: int) -> bool:
        """Whether JAX takes this derivative from the log-likelihood itself."""
        return not any(self.hand_coded[:order])

    def parameter(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters if parameter.name == name)

    def supports(self, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which elements of y are valid. A vector's `support` may judge rows, or entries if present."""
        valid = np.asarray(True if self.support is None else self.support(y, **columns), dtype=bool)
        if self.vector and valid.shape not in ((), y.shape[:1], y.shape):
            raise InputError(
                f"The support of the family {self.name!r} must give a value for each row or each entry of y, "
                f"which has the shape {y.shape}, not an array of shape {valid.shape}."
            )
        if self.has_mask and valid.ndim == 2:
            valid = valid | (columns[OBSERVED] == 0)
        return np.broadcast_to(valid.T, y.T.shape).T

    def derivatives(self, order: int, y: Any, eta: Any, values: Mapping[str, Any]) -> tuple[jax.Array, ...]:
        """One row's log-likelihood and its first `order` derivatives in eta."""
        for name in self.optional_columns:
            if name in values and any(name not in given.names for given in self.hand_coded if given):
                raise InputError(
                    f"The column {name!r} is given, but the hand-coded derivatives of {self.name!r} "
                    f"would ignore it. Add the argument {name}=None to them."
                )
        if self.has_loop:
            return by_forward_mode(
                _ByPosition(_derivatives, self, order, (*values,)), y, eta, *values.values()
            )
        return _derivatives(self, order, y, eta, dict(values))

    def along(
        self, order: int, y: Any, raw: Any, direction: Any, values: Mapping[str, Any]
    ) -> tuple[jax.Array, ...]:
        """The same along a direction in `raw`: eta and the other predictors, unconstrained."""
        if self.has_loop:
            function = _ByPosition(_along, self, order, (*values,))
            return by_forward_mode(function, y, raw, direction, *values.values())
        return _along(self, order, y, raw, direction, dict(values))

    def predicted(self, raw: Any) -> dict[str, Any]:
        """The parameters that have random effects, from `raw` along its first axis."""
        parameters = enumerate(map(self.parameter, self.predictors), 1)
        return {
            parameter.name: parameter.constrain(parameter.clipped(raw[place]))
            for place, parameter in parameters
        }

    def with_derivatives(
        self,
        d1: Callable[..., Any] | None = None,
        d2: Callable[..., Any] | None = None,
        d3: Callable[..., Any] | None = None,
        d4: Callable[..., Any] | None = None,
    ) -> "Family":
        """This family with hand-written eta-derivatives, each a function like the log-likelihood.

        JAX takes each one that is left out from the one before it.
        """
        names = (*(parameter.name for parameter in self.parameters), *self.columns)
        adapt = partial(selective, offered=names, optional=self.optional_columns, has_mask=self.has_mask)
        functions = tuple(
            None if function is None else adapt(function, f"Derivative {order} of {self.name!r}", 2)
            for order, function in enumerate((d1, d2, d3, d4), 1)
        )
        return replace(self, hand_coded=functions if any(functions) else ())

    def for_outcomes(self, n_categories: int) -> "Family":
        """This family with a threshold between each two categories, if it is ordinal.

        A nominal one gets a parameter for the log odds of each category after the first two.
        """
        if self.outcome == "nominal":
            names = map(category_predictor, range(2, n_categories))
            return replace(self, parameters=tuple(Parameter(name, "free") for name in names))
        parameters = (
            replace(parameter, shape=(n_categories - 1,))
            if parameter.kind == "ordered" and not parameter.shape
            else parameter
            for parameter in self.parameters
        )
        sized = replace(self, parameters=tuple(parameters))
        if self.outcome == "ordinal" and all(
            parameter.shape != (n_categories - 1,) for parameter in sized.parameters
        ):
            sizes = [parameter.shape[0] for parameter in sized.parameters if parameter.kind == "ordered"]
            if sizes:
                raise InputError(
                    f"The family {self.name!r} has {sizes[0]} thresholds, but y has {n_categories} "
                    "categories. Declare the thresholds as 'ordered', with no size."
                )
        return sized

    def holding(self, names: Iterable[str]) -> "Family":
        """This family with the named parameters given as data columns, and so not estimated."""
        held, known = set(names), [parameter.name for parameter in self.parameters]
        if unknown := sorted(held - set(known)):
            raise InputError(f"The family {self.name!r} has no parameter {unknown[0]!r}. It has {known}.")
        free = tuple(parameter for parameter in self.parameters if parameter.name not in held)
        columns = *self.columns, *(name for name in known if name in held)
        return replace(self, parameters=free, columns=columns)

    def with_predictors(self, names: Iterable[str]) -> "Family":
        """This family with random effects in the named parameters."""
        chosen = set(names)
        if chosen and self.hand_coded:
            raise InputError(
                f"The hand-coded derivatives of {self.name!r} are in eta alone, so they cannot serve random "
                f"effects in {min(chosen)!r}. Use the family without them."
            )
        predictors = tuple(parameter.name for parameter in self.parameters if parameter.name in chosen)
        return replace(self, predictors=predictors, gaussian=False) if predictors else self

    def starting_values(self, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A typical "eta" and each parameter on its natural scale: from `start`, else neutral values."""
        guesses = {} if self.start is None else self.start(y, **columns)
        wanted = {parameter.name: parameter for parameter in (Parameter("eta", "free"), *self.parameters)}
        if not isinstance(guesses, Mapping) or set(guesses) - {*wanted, *self.columns}:
            raise InputError(
                f"The start of the family {self.name!r} must give a dict with keys among {list(wanted)}, "
                f"not {guesses!r}."
            )
        values = {}
        for name, parameter in wanted.items():
            try:
                values[name] = parameter.starting_value(guesses.get(name))
            except (TypeError, ValueError):
                values[name] = np.full(parameter.shape, np.nan)
            with np.errstate(all="ignore"):
                is_valid = np.isfinite(parameter.unconstrain(values[name])).all()
            if not is_valid:
                raise InputError(
                    f"The family {self.name!r} starts {name!r} at {guesses[name]}, but it must be finite, "
                    f"of kind {parameter.kind!r} and of shape {parameter.shape}."
                )
        return values

    @property
    def is_builtin(self) -> bool:
        """Whether `lookup(name, link)` rebuilds this family, but for what a model sets in it."""
        if (original := self.original) is None:
            return False
        set_by_model = "parameters", "columns", "predictors", "gaussian"
        return replace(self, **{name: getattr(original, name) for name in set_by_model}) == original


def category_predictor(code: int) -> str:
    """The name of a nominal category's log odds."""
    return "eta" if code == 1 else f"eta_{code}"


class _ByPosition(NamedTuple):
    """`_derivatives` or `_along` as a function of arrays alone, with the named values last."""

    function: Callable[..., Any]
    family: Family
    order: int
    names: tuple[str, ...]

    def __call__(self, *arrays: Any) -> tuple[jax.Array, ...]:
        first = len(arrays) - len(self.names)
        values = dict(zip(self.names, arrays[first:], strict=True))
        return self.function(self.family, self.order, *arrays[:first], values)


# A kernel by itself, so that all the kernels of a fit share one trace of each order.
@kernel(static_argnums=(0, 1))
def _derivatives(family: Family, order: int, y: Any, eta: Any, values: dict[str, Any]) -> tuple[Scalar, ...]:
    eta = jnp.asarray(eta, dtype=float)
    given = dict(enumerate((family.log_likelihood, *family.hand_coded)))

    def up_to(order: int, eta: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        """The derivative of this order, and beside it all up to it, so that none is traced twice."""
        below = partial(up_to, order - 1)
        if (function := given.get(order)) is not None:
            highest = jnp.asarray(function(y, eta, **values), dtype=eta.dtype)
            lower = below(eta)[1] if order else ()
        elif family.is_forward:
            _, highest, lower = jax.jvp(below, (eta,), (np.ones((), eta.dtype),), has_aux=True)
        else:
            highest, lower = jax.grad(below, has_aux=True)(eta)
        return highest, (*lower, highest)

    return up_to(order, eta)[1]


@kernel(static_argnums=(0, 1))
def _along(
    family: Family, order: int, y: Any, raw: Any, direction: Any, values: dict[str, Any]
) -> tuple[Scalar, ...]:
    def loglik(raw: jax.Array) -> jax.Array:
        return family.log_likelihood(y, raw[0], **values, **family.predicted(raw))

    return directional_derivatives(loglik, order, raw, direction, family.is_forward)


def directional_derivatives(
    function: Callable[[jax.Array], jax.Array], order: int, at: jax.Array, direction: Any, is_forward: bool
) -> tuple[jax.Array, ...]:
    """The value, and the derivatives up to this order."""

    def up_to(order: int, at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        if not order:
            return (value := function(at)), (value,)
        if is_forward:
            _, highest, lower = jax.jvp(partial(up_to, order - 1), (at,), (direction,), has_aux=True)
        else:
            gradient, lower = jax.grad(partial(up_to, order - 1), has_aux=True)(at)
            highest = (gradient * direction).sum()
        return highest, (*lower, highest)

    return up_to(order, at)[1]
