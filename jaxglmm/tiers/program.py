"""A jaxpr that NumPy can run, with its loops and branches, and a count of the work that it has done."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglmm.tiers.graph import Graph
from jaxglmm.tiers.rules import RULES, Operation, numpy_function
from jaxglmm.tiers.rules.registry import Function, require_plain_dtypes, with_parameters
from jaxglmm.tiers.source import straight_line

_CALL_OVERHEAD = 2500  # one NumPy call takes as long as adding this many elements
_CACHE, _OUT_OF_CACHE = 1 << 19, 3  # a larger result takes fresh pages, and so this many times as long
_TYPICAL_ITERATIONS = 2  # of Newton's method and of conjugate gradients, from a warm start


class Program:
    """Work is counted in additions of one element, not timed, so that the count is reproducible."""

    def __init__(self, jaxpr: Any) -> None:
        graph = Graph(jaxpr)
        require_plain_dtypes(*graph.inputs, *graph.outputs)
        self.n_runs = 0
        self._work_a_run = 0.0  # outside its loops and branches
        self._parts: list[tuple[Program, float]] = []  # those, with their expected runs in one of this
        self._evaluate = straight_line(graph, [*map(self._function, graph.operations)])
        self.n_operations: int = len(graph.operations) + sum(part.n_operations for part, _ in self._parts)
        self.expected_work: float = self._work_a_run + sum(n * part.expected_work for part, n in self._parts)

    def __call__(self, *arrays: Any) -> list[Any]:
        self.n_runs += 1
        return self._evaluate(*arrays)

    @property
    def work_done(self) -> float:
        work = self.n_runs * self._work_a_run
        for part, _ in self._parts:
            work += part.work_done
        return work

    def _function(self, operation: Operation) -> Function:
        controls: dict[str, Function] = {"while": self._while, "scan": self._scan, "cond": self._cond}
        if operation.primitive not in controls:
            function = numpy_function(operation)
            self._work_a_run += _work(operation)
            return function
        several = with_parameters(controls[operation.primitive], operation)
        return (lambda *arrays: several(*arrays)[0]) if len(operation.results) == 1 else several

    def _part(self, jaxpr: Any, expected_runs: float) -> "Program":
        self._parts.append((Program(jaxpr), expected_runs))
        return self._parts[-1][0]

    def _while(
        self, _: Operation, *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
    ) -> Function:
        goes_on, body = (self._part(jaxpr, _TYPICAL_ITERATIONS) for jaxpr in (cond_jaxpr, body_jaxpr))
        n_fixed = cond_nconsts + body_nconsts

        def loop(*arrays: Any) -> Sequence[Any]:
            for_test, for_body = arrays[:cond_nconsts], arrays[cond_nconsts:n_fixed]
            state: Sequence[Any] = arrays[n_fixed:]
            while goes_on(*for_test, *state)[0]:
                state = body(*for_body, *state)
            return state

        def batched_loop(*arrays: Any) -> Sequence[Any]:
            """Under `vmap` the test has leading axes, and each member stops by itself."""
            for_test, for_body = arrays[:cond_nconsts], arrays[cond_nconsts:n_fixed]
            state: Sequence[Any] = arrays[n_fixed:]
            while (is_running := goes_on(*for_test, *state)[0]).any():
                pairs = zip(body(*for_body, *state), state, strict=True)
                state = [np.where(is_running.T, new.T, old.T).T for new, old in pairs]
            return state

        return batched_loop if cond_jaxpr.out_avals[0].shape else loop

    def _scan(
        self,
        operation: Operation,
        *,
        jaxpr: Any,
        length: int,
        reverse: bool,
        unroll: int,
        num_consts: int = 0,
        num_carry: int = 0,
        ft_in: Any = None,
        ft_out: Any = None,
        linear: Any = None,
        _split_transpose: bool = False,
    ) -> Function:
        if ft_in is not None:  # later versions of JAX give the operands as three groups
            num_consts, num_carry, _ = (len(list(group)) for group in ft_in.unpack())
        body, n_whole = self._part(jaxpr, length), num_consts + num_carry
        steps, stacked = range(length)[:: -1 if reverse else 1], operation.results[num_carry:]

        def scan(*arrays: Any) -> list[Any]:
            fixed, carry, sequences = arrays[:num_consts], [*arrays[num_consts:n_whole]], arrays[n_whole:]
            stacks = [np.empty(result.shape, result.dtype) for result in stacked]
            for step in steps:
                results = body(*fixed, *carry, *(sequence[step] for sequence in sequences))
                carry = results[:num_carry]
                for stack, result in zip(stacks, results[num_carry:], strict=True):
                    stack[step] = result
            return carry + stacks

        return scan

    def _cond(self, _: Operation, *, branches: Sequence[Any]) -> Function:
        choices = [self._part(branch, 1 / len(branches)) for branch in branches]
        return lambda index, *arrays: choices[index if 0 <= index < len(choices) else -1](*arrays)


def _work(operation: Operation) -> float:
    # A gather touches no more of its operand than it returns.
    touched = operation.results + (() if operation.primitive == "gather" else operation.operands)
    size = max(value.size for value in touched)
    return _CALL_OVERHEAD + RULES[operation.primitive].passes * size * (_OUT_OF_CACHE if size > _CACHE else 1)
