"""A jaxpr as one flat list of operations, with none that is repeated, constant or unused."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxglmm.tiers.closed_forms import formula_jaxpr
from jaxglmm.tiers.internals import ClosedJaxpr, Literal
from jaxglmm.tiers.rules import RULES, Operation, Unsupported, Value, numpy_function
from jaxglmm.tiers.rules.registry import Shape, given_parameters, require, require_plain_dtypes

# Primitives that only call a jaxpr, and the parameter that holds it. What else they carry is for
# differentiation or for placing work on devices, and both are settled by now.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = frozenset({"copy", "name", "optimization_barrier", "stop_gradient"})
# The primitives that may be resolved here without a rule, and like a rule each names what it understands.
_PARAMETERS = {
    primitive: frozenset(names.split())
    for primitive, names in {
        "jit": "jaxpr name inline keep_unused donated_invars compiler_options_kvs ctx_mesh in_shardings "
        "out_shardings in_layouts out_layouts",
        "closed_call": "call_jaxpr",
        "eval_jaxpr": "call_jaxpr",
        "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
        "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
        "remat2": "jaxpr prevent_cse differentiated policy",
        "copy": "",
        "name": "name",
        "optimization_barrier": "",
        "stop_gradient": "",
        "closed_form": "formula orders",
        "convert_element_type": "new_dtype weak_type sharding",
        "mul": "out_dtype",
        "reshape": "new_sizes dimensions sharding",
        "squeeze": "dimensions",
        "broadcast_in_dim": "shape broadcast_dimensions sharding",
        "slice": "start_indices limit_indices strides",
        "concatenate": "dimension",
        "device_put": "devices srcs copy_semantics",
        "platform_index": "platforms",
        "cond": "branches branches_platforms",
        "custom_linear_solve": "const_lengths jaxprs",
    }.items()
}
_LARGEST_FOLDED = 1 << 14  # elements; a constant is held for as long as its kernel


class Graph:
    """`operations` compute `outputs` from `inputs` and constants, in order."""

    def __init__(self, jaxpr: Any) -> None:
        require(not jaxpr.effects, "side effects")
        self._operations: list[Operation] = []
        self._known: dict[Hashable, tuple[Value, ...]] = {}
        self._unexpanded: dict[Value, Value] = {}  # what each broadcast array repeats
        self._unreshaped: dict[Value, Value] = {}
        self.inputs = [_like(aval) for aval in jaxpr.in_avals]
        with np.errstate(all="ignore"):
            self.outputs = self._inline(jaxpr, self.inputs)
        self.operations = _needed(self._operations, self.outputs)

    def _inline(self, called: Any, operands: Sequence[Value]) -> Sequence[Value]:
        key = (called, *operands)
        if key not in self._known:
            self._known[key] = self._read_equations(called, operands)
        return self._known[key]

    def _read_equations(self, called: Any, operands: Sequence[Value]) -> tuple[Value, ...]:
        jaxpr, constants = (called.jaxpr, called.consts) if isinstance(called, ClosedJaxpr) else (called, ())
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            values[variable] = self._constant(constant, variable.aval)

        def read(atom: Any) -> Value:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._translate(equation, [*map(read, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def _translate(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        primitive, parameters = equation.primitive.name, equation.params
        if primitive in _PARAMETERS:
            unknown = given_parameters(parameters).keys() - _PARAMETERS[primitive]
            require(not unknown, f"{primitive} with {sorted(unknown)}")
        if primitive in _CALLS:
            return self._inline(parameters[_CALLS[primitive]], operands)
        if primitive in _IDENTITIES:
            return operands
        results = [_like(variable.aval) for variable in equation.outvars]
        if primitive in RULES and RULES[primitive].is_elementwise:
            return [self._elementwise(primitive, parameters, operands, results[0].dtype)]
        if primitive == "closed_form":
            shapes = [operand.shape for operand in operands]
            jaxpr = formula_jaxpr(parameters["formula"], parameters["orders"], results[0].dtype, shapes)
            (value,) = self._inline(jaxpr, operands)
            require(value.dtype == results[0].dtype, "a closed form of another type than its arguments")
            return [self._expand(value, _common_shape(operands))]
        pairs = zip(operands, map(_like, (atom.aval for atom in equation.invars)), strict=True)
        require(all(given.shape == traced.shape for given, traced in pairs), f"{primitive} in a closed form")
        match primitive:
            case "reshape" | "squeeze" if primitive == "squeeze" or parameters["dimensions"] is None:
                return [self._reshape(operands[0], results[0].shape)]
            case "broadcast_in_dim" if sorted(axes := parameters["broadcast_dimensions"]) == list(axes):
                operand, shape = self._unexpanded.get(operands[0], operands[0]), results[0].shape
                sizes = dict(zip(axes[::-1], operand.shape[::-1], strict=False))
                aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape))) if operand.ndim else ()
                return [self._expand(self._reshape(operand, aligned), shape)]
            case "slice" | "concatenate" if len(operands) == 1 and operands[0].shape == results[0].shape:
                return operands
            case "device_put" if all(device is None for device in parameters["devices"]):
                return operands
            case "platform_index":
                # NumPy is a CPU, unless it has a branch of its own. None stands for all other platforms.
                platforms = [names or ("default",) for names in parameters["platforms"]]
                places = {name: index for index, names in enumerate(platforms) for name in names}
                index = places.get("numpy", places.get("cpu", places.get("default")))
                require(index is not None, "no branch for the CPU")
                return [self._constant(index, results[0])]
            case "cond" if operands[0].constant is not None:
                branches = parameters["branches"]
                index = int(operands[0].constant)
                return self._inline(branches[index if 0 <= index < len(branches) else -1], operands[1:])
            case "custom_linear_solve":
                counts = parameters["const_lengths"]
                first = counts.matvec + counts.vecmat
                solver, right = operands[first : first + counts.solve], operands[sum(counts) :]
                return self._inline(parameters["jaxprs"].solve, solver + right)
        return self._add(primitive, parameters, operands, results)

    def _elementwise(self, primitive: str, parameters: Mapping, operands: list[Value], dtype: Any) -> Value:
        """Works on the operands as they were before broadcasting, and broadcasts the result if need be."""
        if primitive == "convert_element_type" and operands[0].dtype == dtype:
            return operands[0]
        compact = [self._unexpanded.get(operand, operand) for operand in operands]
        if primitive == "mul":  # reverse mode starts every product from 1
            for factor, other in (compact, compact[::-1]):
                if factor.shape == () and factor.constant == 1 and other.dtype == dtype:
                    return self._expand(other, _common_shape(operands))
        (value,) = self._add(primitive, parameters, compact, [Value(_common_shape(compact), dtype)])
        return self._expand(value, _common_shape(operands))

    def _expand(self, value: Value, shape: Shape) -> Value:
        if value.shape == shape:
            return value
        result = Value(shape, value.dtype)
        if result.size == value.size:
            expanded = self._reshape(value, shape)
        else:
            (expanded,) = self._add("expand", {}, [value], [result])
        self._unexpanded[expanded] = self._unexpanded.get(value, value)
        return expanded

    def _reshape(self, value: Value, shape: Shape) -> Value:
        source = self._unreshaped.get(value, value)
        if shape == source.shape:
            return source
        parameters = {"new_sizes": shape, "dimensions": None}
        (reshaped,) = self._add("reshape", parameters, [source], [Value(shape, source.dtype)])
        self._unreshaped[reshaped] = source
        return reshaped

    def _add(
        self, primitive: str, parameters: Mapping, operands: list[Value], results: list[Value]
    ) -> Sequence[Value]:
        operation = Operation(primitive, parameters, tuple(operands), tuple(results))
        key = (primitive, *parameters.items(), *operands, *(result.shape for result in results))
        known = self._known.setdefault(key, operation.results)
        if known is operation.results and not _fold(operation):
            self._operations.append(operation)
        return known

    def _constant(self, constant: Any, aval: Any) -> Value:
        value = _like(aval)
        require_plain_dtypes(value)
        value.constant = np.array(constant, value.dtype)[()]
        if value.shape:
            return value
        return self._known.setdefault((value.dtype, value.constant.tobytes()), (value,))[0]


def _like(aval: Any) -> Value:
    require(hasattr(aval, "dtype"), "values that are not arrays")
    return Value(aval.shape, aval.dtype)


def _common_shape(values: list[Value]) -> Shape:
    shapes = {value.shape for value in values if value.shape}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def _fold(operation: Operation) -> bool:
    """Performs the operation now, if its operands are known."""
    if any(operand.constant is None for operand in operation.operands):
        return False
    if any(result.size > _LARGEST_FOLDED for result in operation.results):
        return False
    try:
        function = numpy_function(operation)
    except Unsupported:  # which matters only if it turns out to be needed
        return False
    found = function(*(operand.constant for operand in operation.operands))
    arrays = [found] if len(operation.results) == 1 else found
    for result, array in zip(operation.results, arrays, strict=True):
        result.constant = array[()]
    return True


def _needed(operations: list[Operation], outputs: Sequence[Value]) -> list[Operation]:
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if not wanted.isdisjoint(operation.results):
            wanted.update(operation.operands)
            kept.append(operation)
    return kept[::-1]
