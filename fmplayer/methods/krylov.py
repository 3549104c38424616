"""GMRES and Anderson's method for batches of small systems, in which every draw has its own subspace and its own end.

SciPy's versions take one system at a time, and would evaluate the whole batch's map for each.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg import identity_like, safe_divide
from ..constants import ADJOINT_STEPS, ADJOINT_TOLERANCE, BREAKDOWN, STAGNANT

ANDERSON_RIDGE = 1e-12


def gmres(apply: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """The x ``(B, n)`` of least |apply(x) - right|, to within `ADJOINT_TOLERANCE` |right|, for a real linear map.

    It takes the form of generalised conjugate residuals, which has the same iterates and needs no small solve.
    """
    scale = right.norm(dim=-1, keepdim=True)
    residual = newest = right * safe_divide(1.0, scale)
    solution = torch.zeros_like(right)
    images = sources = right.new_zeros(len(right), 0, right.shape[1])
    running = scale > 0
    for _ in range(min(right.shape[1], ADJOINT_STEPS)):
        if not running.any():
            break
        source, image = newest, apply(newest)
        length = image.norm(dim=-1, keepdim=True)
        for _ in range(2):  # once is not enough to keep the images orthogonal
            overlap = image[:, None] @ images.mT
            image, source = image - (overlap @ images)[:, 0], source - (overlap @ sources)[:, 0]
        remaining = image.norm(dim=-1, keepdim=True)
        running = running & (remaining > BREAKDOWN * length)
        image, source = (torch.where(running, part / remaining, 0.0) for part in (image, source))
        images, sources = torch.cat([images, image[:, None]], dim=1), torch.cat([sources, source[:, None]], dim=1)
        share = (image * residual).sum(-1, keepdim=True)
        before, solution, residual = (
            residual.norm(dim=-1, keepdim=True),
            solution + share * source,
            residual - share * image,
        )
        after = residual.norm(dim=-1, keepdim=True)
        running = running & (after > ADJOINT_TOLERANCE)
        # Either extends the same subspace. The residual is better conditioned, but adds nothing once it stagnates.
        newest = torch.where(running, torch.where(after < STAGNANT * before, residual / after, image), 0.0)
    return solution * scale


def anderson_point(images: Tensor, residuals: Tensor) -> Tensor:
    """The affine mix ``(B, n)`` of the images g(x_i) ``(B, m, n)`` whose residuals g(x_i) - x_i cancel best."""
    if images.shape[1] == 1:
        return images[:, 0]
    differences = residuals.diff(dim=1)
    scale = safe_divide(1.0, differences.norm(dim=-1, keepdim=True))
    differences = differences * scale
    gram = differences @ differences.mT
    mix = torch.linalg.solve_ex(gram + ANDERSON_RIDGE * identity_like(gram), differences @ residuals[:, -1, :, None])
    return images[:, -1] - (mix.result * scale * images.diff(dim=1)).sum(1)
