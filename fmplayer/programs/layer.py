"""A general problem as an `nn.Module`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn

from .._transforms import uncompiled
from ..result import Result, Status
from .algebra import ZeroDenominator
from .draws import each_draw
from .run import Run
from .settings import Settings
from .statement import Statement
from .tracing import Array, as_tensor


class ProblemLayer(nn.Module):
    """A fixed number of steps on a problem, as a function of its parameters. Made by `Problem.layer`."""

    def __init__(
        self,
        statement: Statement,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        settings: Settings,
    ) -> None:
        super().__init__()
        self._statement, self._settings = statement, settings
        self._inputs = _places("parameter", parameters, statement.parameters)
        self._outputs = _places("variable", variables, statement.variables)

    def extra_repr(self) -> str:
        return f"iterations={self._settings.iterations}"

    @uncompiled
    def forward(self, *values: Any, init: Sequence[Any] | None = None) -> Result:
        """Solve every draw.

        Args:
            values: One ``(..., *parameter.shape)`` tensor per parameter. The leading axes broadcast.
            init: A start for each of the layer's variables, shaped likewise, or None for one that needs none. The
                variables' own values are not read.

        Returns:
            A `Result` in the precision and on the device of the inputs. A draw that is infeasible, unbounded or
            failed has finite outputs and no gradient.
        """
        statement, init = self._statement, [None] * len(self._outputs) if init is None else init
        for name, given, places in (("parameter", values, self._inputs), ("variable in `init`", init, self._outputs)):
            if not isinstance(given, Sequence) or len(given) != len(places):
                raise ValueError(f"Expected one tensor per {name}: a sequence of {len(places)}.")
        tensors = [value for value in (*values, *init) if isinstance(value, Tensor)]
        single = {tensor.dtype for tensor in tensors} & {torch.float32, torch.complex64}
        double = {tensor.dtype for tensor in tensors} & {torch.float64, torch.complex128}
        real = torch.float32 if single and not double else torch.float64
        device = tensors[0].device if tensors else torch.device("cpu")

        supplied = dict(zip(self._inputs, values, strict=True))
        leaves: list[tuple[Any, Any]] = [
            (parameter, supplied[place] if place in supplied else statement.stored_data(parameter))
            for place, parameter in enumerate(statement.parameters)
        ]
        started = [place for place, value in zip(self._outputs, init, strict=True) if value is not None]
        leaves += zip(
            [statement.variables[place] for place in started], [v for v in init if v is not None], strict=True
        )
        batch, flattened = _flatten(leaves)
        outputs = each_draw(partial(self._solve, started), prod(batch), flattened)

        def restore(tensor: Tensor) -> Tensor:
            dtype = real.to_complex() if tensor.is_complex() else real if tensor.is_floating_point() else tensor.dtype
            return tensor.reshape((*batch, *tensor.shape[1:])).to(device, dtype)

        status, feasible, iterations, history, *variables = map(restore, outputs)
        history = history[..., : int(outputs[2].max()) + 1]
        return Result(
            value=history[..., -1],
            status=status,
            feasible=feasible,
            iterations=iterations,
            history=history,
            variables=tuple(variables),
        )

    def _solve(self, started: list[int], values: list[Array]) -> list[Tensor]:
        """The status, feasibility, steps, history and variables of one draw, each with the same shape in every draw."""
        statement, count, result = self._statement, len(self._statement.parameters), None
        starts = dict(zip(started, values[count:], strict=True))
        if all(np.isfinite(value).all() for value in values):
            with suppress(ZeroDenominator), np.errstate(all="ignore"):
                given = statement.coordinates.write([starts.get(place) for place in range(len(statement.variables))])
                result = Run(statement, values[:count], self._settings)(given).result
        if result is None:
            zeros = tuple(map(as_tensor, statement.coordinates.read(np.zeros(statement.coordinates.size))))
            status, feasible, iterations = map(torch.tensor, (Status.FAILED, False, 0))
            result = Result(
                value=zeros[0],
                status=status,
                feasible=feasible,
                iterations=iterations,
                history=as_tensor([0]),
                variables=zeros,
            )
        assert result.variables is not None
        outputs = [result.history[torch.arange(self._settings.iterations + 1).clamp(max=len(result.history) - 1)]]
        outputs += [result.variables[place] for place in self._outputs]
        if result.status >= Status.INFEASIBLE:
            outputs = [torch.where(output.isfinite(), output, 0).detach() for output in outputs]
        return [result.status, result.feasible, result.iterations, *outputs]


def _places(kind: str, chosen: Sequence[Any], known: Sequence[Any]) -> list[int]:
    if not isinstance(chosen, list | tuple):
        raise ValueError(f"The layer's {kind}s must be given in a list.")
    places = {id(leaf): place for place, leaf in enumerate(known)}
    for leaf in chosen:
        if id(leaf) not in places:
            raise ValueError(f"{leaf} is not a {kind} of the problem.")
    if len(set(map(id, chosen))) < len(chosen):
        raise ValueError(f"A {kind} is listed twice.")
    return [places[id(leaf)] for leaf in chosen]


def _flatten(leaves: Sequence[tuple[Any, Any]]) -> tuple[torch.Size, list[Tensor]]:
    """The batch shape, and each leaf's value as a ``(B, *shape)`` tensor."""
    values = [_checked(leaf, value) for leaf, value in leaves]
    shapes = [value.shape[: value.ndim - leaf.ndim] for (leaf, _), value in zip(leaves, values, strict=True)]
    try:
        batch = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(f"The batch shapes {[tuple(shape) for shape in shapes]} do not broadcast.") from None
    if not prod(batch):
        raise ValueError(f"The batch {tuple(batch)} is empty.")
    return batch, [
        value.expand((*batch, *leaf.shape)).reshape(prod(batch), *leaf.shape)
        for (leaf, _), value in zip(leaves, values, strict=True)
    ]


def _checked(leaf: Any, value: Any) -> Tensor:
    value = value if isinstance(value, Tensor) else as_tensor(value)
    value = value.to("cpu", torch.complex128 if value.is_complex() else torch.float64)
    if value.ndim < leaf.ndim or value.shape[value.ndim - leaf.ndim :] != leaf.shape:
        raise ValueError(f"{leaf.name()} needs a shape that ends in {leaf.shape}, but got {tuple(value.shape)}.")
    if value.is_complex() and not leaf.is_complex():
        raise ValueError(f"{leaf.name()} is real, but got a complex tensor. Declare it with complex=True.")
    if isinstance(leaf, cp.Parameter) and not leaf.is_complex():
        wrong = ((value < 0) & leaf.is_nonneg()) | ((value > 0) & leaf.is_nonpos())
        if wrong.any():
            raise ValueError(f"{leaf.name()} does not have its declared sign at {tuple(wrong.nonzero()[0].tolist())}.")
    return value.to(torch.complex128) if leaf.is_complex() else value
