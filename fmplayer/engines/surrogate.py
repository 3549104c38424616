"""The one form of every surrogate, which is all that an engine knows.

With y the concave quadratics of the step, followed by any free real variables t, and with no weight and no mix of a
quadratic negative:

    atom_a = weight_a * phi_a(1 + atom_mix_a . y)          phi(u) = (u^exponent - 1) / exponent, or ln u
    row_i  = offset_i + row_mix_i . y + the atoms whose parent is i

    maximise    base . y + the atoms without a parent + the least row of each group
                - proximity |step|^2 - FREE_PROXIMITY |t|^2
    subject to  row_i >= 0 for the rows in no group

The objective is the relative gain over the current point, and so it is zero at a step of zero. The small proximal
term makes the solution unique, which a minimum over users alone does not, and leaves fixed points where they are.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg import energy
from ..constants import FREE_PROXIMITY, PROXIMITY
from .quadratics import Quadratics

NO_GROUP = -1
NO_PARENT = -1
EXACT = 1e-9
"""The accuracy, as a share of the gain, of a solve that is to be differentiated or compared."""


class Form(NamedTuple):
    """What all draws of a surrogate share.

    The first `table_rows` rows are the goal's, and the last `region_rows` describe the feasible region. The last `free`
    entries of y are the free variables.
    """

    groups: tuple[int, ...]
    parents: tuple[int, ...]
    exponents: tuple[float, ...]
    table_rows: int
    region_rows: int
    free: int = 0


class FormTensors(NamedTuple):
    group: Tensor  # (groups, rows) of zeros and ones
    parent: Tensor  # (atoms, rows) of zeros and ones
    exponent: Tensor  # (atoms,)


@lru_cache(maxsize=256)
@torch.inference_mode(False)  # what is cached during validation must still serve training
def form_tensors(form: Form, device: torch.device) -> FormTensors:
    groups, parents = (torch.tensor(part, dtype=torch.int64, device=device) for part in (form.groups, form.parents))
    names = torch.tensor(sorted(set(form.groups) - {NO_GROUP}), dtype=torch.int64, device=device)
    return FormTensors(
        group=(names[:, None] == groups).double(),
        parent=(parents[:, None] == torch.arange(len(groups), device=device)).double(),
        exponent=torch.tensor(form.exponents, dtype=torch.float64, device=device),
    )


@dataclass(frozen=True)
class Multipliers:
    """A point of the dual: a multiplier for each row ``(B, I)``, and the u ``(B, A)`` at which each atom is cut by
    its tangent."""

    rows: Tensor
    arguments: Tensor


@dataclass(frozen=True)
class Linearised:
    """A surrogate with its atoms replaced by tangents: ``objective = constant + base . y`` and
    ``rows = offset + mix . y``."""

    constant: Tensor
    base: Tensor
    offset: Tensor
    mix: Tensor
    atom_slope: Tensor

    def prices(self, rows: Tensor) -> Tensor:
        """The weight of each y in the Lagrangian, ``(B, P)``."""
        return self.base + (rows[..., None] * self.mix).sum(1)

    def rows(self, values: Tensor) -> Tensor:
        return self.offset + (self.mix * values[:, None]).sum(-1)


@dataclass(frozen=True)
class Surrogate:
    """Shapes: `base` ``(B, P)``, `offset` ``(B, I)``, `row_mix` ``(B, I, P)``, `weight` ``(B, A)``, `atom_mix`
    ``(B, A, P)`` and `proximity` ``(B,)``."""

    form: Form
    quadratics: Quadratics
    base: Tensor
    offset: Tensor
    row_mix: Tensor
    weight: Tensor
    atom_mix: Tensor
    proximity: Tensor

    @property
    def structure(self) -> FormTensors:
        return form_tensors(self.form, self.base.device)

    def linearised(self, arguments: Tensor) -> Linearised:
        _, parent, exponent = self.structure
        power = arguments**exponent
        phi = torch.where(exponent == 0, arguments.log(), (power - 1) / torch.where(exponent == 0, 1.0, exponent))
        slope = self.weight * power / arguments
        constant, mix = self.weight * phi + slope * (1 - arguments), slope[..., None] * self.atom_mix
        free = 1 - parent.sum(-1)
        return Linearised(
            constant=constant @ free,
            base=self.base + free @ mix,
            offset=self.offset + constant @ parent,
            mix=self.row_mix + parent.T @ mix,
            atom_slope=slope,
        )

    def prices(self, multipliers: Multipliers) -> Tensor:
        return self.linearised(multipliers.arguments).prices(multipliers.rows)

    def free_part(self, weights: Tensor) -> Tensor:
        """The free variables' entries of anything whose last axis is that of y."""
        return weights[..., weights.shape[-1] - self.form.free :]

    def values(self, step: Tensor, prices: Tensor) -> Tensor:
        """y ``(B, P)`` for a step, with the free variables that are best at these prices."""
        values = self.quadratics.values(step)
        return torch.cat([values, self.free_part(prices) / (2 * FREE_PROXIMITY)], dim=-1) if self.form.free else values

    def lagrangian(self, linear: Linearised, rows: Tensor, values: Tensor, step: Tensor) -> Tensor:
        proximal = self.proximity * energy(step).sum(-1) + FREE_PROXIMITY * self.free_part(values).square().sum(-1)
        return linear.constant + (linear.base * values).sum(-1) - proximal + (rows * linear.rows(values)).sum(-1)

    def atom_arguments(self, values: Tensor) -> Tensor:
        return 1 + (self.atom_mix * values[:, None]).sum(-1)

    def within(self, quadratics: Quadratics, offset: Tensor, mix: Tensor) -> "Surrogate":
        """The same objective and constraints for another variable, whose region is ``offset + mix . y >= 0``."""
        links, rows = quadratics.slope.shape[1], len(self.form.groups) - self.form.region_rows

        def widened(weights: Tensor) -> Tensor:
            return torch.cat([pad(weights[..., :links], (0, mix.shape[-1])), self.free_part(weights)], dim=-1)

        region_rows, region = offset.shape[-1], pad(mix, (links, self.form.free)).expand(len(offset), -1, -1)
        return Surrogate(
            form=self.form._replace(
                groups=self.form.groups[:rows] + (NO_GROUP,) * region_rows, region_rows=region_rows
            ),
            quadratics=quadratics,
            base=widened(self.base),
            offset=torch.cat([self.offset[:, :rows], offset], dim=1),
            row_mix=torch.cat([widened(self.row_mix[:, :rows]), region], 1),
            weight=self.weight,
            atom_mix=widened(self.atom_mix),
            proximity=torch.full_like(self.proximity, PROXIMITY / quadratics.point.shape[2]),
        )


@dataclass(frozen=True)
class Solution:
    """A step ``(B, M, n, d)`` with its multipliers. A draw that was not `solved` has a step of zero."""

    step: Tensor
    multipliers: Multipliers
    solved: Tensor

    @property
    def warm(self) -> Tensor:
        """The multipliers from which to solve a similar surrogate."""
        return self.multipliers.rows.detach() * self.solved[:, None]

    def certify(self, surrogate: Surrogate) -> tuple[Tensor, Tensor]:
        """The predicted gain, and the squared norm of the true problem's Lagrangian gradient at the current point.

        The multipliers need not be exact: for any of them, both vanish only at a KKT point of the true problem.
        """
        linear, rows = surrogate.linearised(self.multipliers.arguments), self.multipliers.rows
        prices = linear.prices(rows)
        gain = surrogate.lagrangian(linear, rows, surrogate.values(self.step, prices), self.step)
        return gain, energy(surrogate.quadratics.pull(prices)).sum(1)


class Engine(Protocol):
    def __call__(self, surrogate: Surrogate, warm: Tensor | None, accuracy: float) -> Solution:
        """Solve, differentiably. `warm` holds earlier row multipliers, or zeros for a draw that has none."""
