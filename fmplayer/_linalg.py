"""Small batched matrix helpers."""

import torch
from torch import Tensor


def energy(matrices: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes, smooth at zero."""
    return inner(matrices, matrices)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re Tr(first^H second) over the last two axes."""
    return (first.conj() * second).real.sum((-2, -1))


def cayley(skew: Tensor) -> Tensor:
    """The unitary (I - A / 2)^-1 (I + A / 2) of skew-Hermitian matrices A, which is exp(A) to second order."""
    identity = identity_like(skew)
    return torch.linalg.solve_ex(identity - skew / 2, identity + skew / 2).result


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor, without the exception by which one bad draw would stop its batch."""
    return torch.linalg.cholesky_ex(matrices).L


def forward_solve(lower: Tensor, right: Tensor) -> Tensor:
    """lower^-1 right."""
    return torch.linalg.solve_triangular(lower, right, upper=False)


def backward_solve(lower: Tensor, right: Tensor) -> Tensor:
    """lower^-H right."""
    return torch.linalg.solve_triangular(lower.mH, right, upper=True)


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with zero for its value and its gradient wherever the argument is not positive."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).sqrt(), 0.0)


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """The quotient, with zero for its value and its gradient wherever the denominator is not positive."""
    positive = denominator > 0
    return torch.where(positive, numerator / torch.where(positive, denominator, 1.0), 0.0)


def squared(numbers: Tensor) -> Tensor:
    """|z|^2 of each entry, smooth at zero."""
    return (numbers.conj() * numbers).real


def real_form(matrices: Tensor) -> Tensor:
    """[[Re, -Im], [Im, Re]], which acts on stacked real and imaginary parts. It keeps the complex dtype."""
    real, imaginary = matrices.real, matrices.imag
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2).to(matrices.dtype)


def complex_form(matrices: Tensor) -> Tensor:
    """The matrices whose `real_form` is nearest to these."""
    (first, second), (third, fourth) = (half.chunk(2, dim=-1) for half in matrices.real.chunk(2, dim=-2))
    return torch.complex(first + fourth, third - second) / 2
