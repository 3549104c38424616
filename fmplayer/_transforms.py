"""How the solvers meet torch's transforms.

Only first derivatives in reverse mode are right, as the engines attach them by hand. All others are refused.
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._batch import Tree, map_tensors

Method = TypeVar("Method", bound=Callable[..., Any])

_ADVICE = "fmplayer has first derivatives in reverse mode only, as from backward(), autograd.grad or func.grad."


def refuse_tangents(inputs: Iterable[Tensor]) -> None:
    if forward_ad._current_level >= 0 and any(forward_ad.unpack_dual(each)[1] is not None for each in inputs):
        raise NotImplementedError(f"Forward-mode derivatives are not supported. {_ADVICE}")


def is_transformed() -> bool:
    """Whether `torch.func` is at work. Its tensors have no memory that a kernel could read."""
    return torch._C._are_functorch_transforms_active()


def uncompiled(method: Method) -> Method:
    """Keep a method out of the graphs of `torch.compile`: the solver's course depends on its numbers.

    ``torch.compiler.disable`` alone would load the compiler, which takes seconds, for everyone.
    """

    @wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(*arguments, **options)

    return cast(Method, call)


def on_inputs_device(function: Method) -> Method:
    """Make the device of the first argument's H the default one while the function runs."""

    @wraps(function)
    def call(system: Any, *arguments: Any, **options: Any) -> Any:
        # A default device is one of torch's function modes, which are much quicker to count than to search.
        if not torch._C._len_torch_function_stack() or not hasattr(system, "H"):
            return function(system, *arguments, **options)
        with system.H.device:
            return function(system, *arguments, **options)

    return cast(Method, call)


def first_order(tree: Tree) -> Tree:
    """The same tensors, whose gradients raise an error if they are differentiated again."""
    if not torch.is_grad_enabled():
        return tree
    return map_tensors(lambda tensor: _FirstOrder.apply(tensor) if tensor.requires_grad else tensor, tree)


def final(gradients: Tree, *sources: Tensor) -> Tree:
    """What a backward pass has computed by hand from the `sources`. Differentiating it raises an error."""
    return map_tensors(lambda each: _Refusal.apply(each, *sources), gradients) if torch.is_grad_enabled() else gradients


class _FirstOrder(torch.autograd.Function):
    """``once_differentiable`` would stay silent if the incoming gradient is a constant, as that of a sum is."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return final(gradient, *context.saved_tensors)


class _Refusal(torch.autograd.Function):
    """Passes a gradient on. As it also takes the sources, it lies on every path of a second derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> None:
        raise NotImplementedError(f"Second derivatives are not supported. {_ADVICE}")
