"""The gradient of a fixed point x = g(x, arguments), by the implicit function theorem.

For a loss with the gradient u by x,

    (I - dg/dx)^T v = u        and then the gradient by the arguments is v^T dg/darguments.

Only the graph of that one step is kept, however many steps it took to find x.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._batch import detach
from .._transforms import is_transformed
from .krylov import gmres


def attached(function: Callable[..., Tensor], point: Tensor, arguments: tuple[Any, ...]) -> Tensor:
    """The `point` ``(B, n)``, with that gradient."""
    constants = detach(arguments)
    return _Implicit.apply(function(point, *arguments), point, lambda source: function(source, *constants))


def _pull_back(step: Callable[[Tensor], Tensor], point: Tensor) -> Callable[[Tensor], tuple[Tensor, ...]]:
    """v -> v^T dg/dx. `torch.func` forbids a new leaf, and the engines that leave torch forbid `torch.func`."""
    if is_transformed():
        return torch.func.vjp(step, point)[1]
    with torch.enable_grad():
        source = point.clone().requires_grad_()
        return partial(torch.autograd.grad, step(source), source, retain_graph=True)


class _Implicit(torch.autograd.Function):
    """Returns the fixed point, and hands the adjoint v back to the graph of its image."""

    @staticmethod
    def forward(image: Tensor, point: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
        return point.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, context.point, context.step = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pull_back = _pull_back(context.step, context.point)
        with torch.no_grad():
            return gmres(lambda vector: vector - pull_back(vector)[0], gradient), None, None
