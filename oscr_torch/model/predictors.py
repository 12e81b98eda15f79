"""Linear predictors: from the optimiser's coordinates to one parameter's table of values.

The coordinates are chosen for the optimiser, and are never shown or saved:

- Where a formula without an offset leaves every distinct probability free, each is sin^2 of a coordinate. An estimate
  of 0 or 1 is then an ordinary minimum, reached in a few steps, where a logit would drift for ever and lose its gradient.
- Other formulas are rotated and scaled to be orthonormal, so that a covariate's unit does not matter.
- Random effects come last, as they are. Only their prior tells them from the rest.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from oscr_torch._support.errors import OscrError

BOUNDARY = 1e-5
"""A probability this close to 0 or 1 is on the boundary."""
MOST_COEFFICIENTS = 2000
_LOGIT_LIMIT = 30.0
_NEAR_BOUNDARY = 1e-3
"""A probability this close to 0 or 1 may be stuck there."""


def angle_from_logit(logits: Tensor) -> Tensor:
    """The angles whose sin^2 are the probabilities that have these logits."""
    return (logits / 2).exp().atan()


@dataclass(frozen=True, eq=False)
class Predictor:
    """Its *working* table is offset + x @ basis. That is on the link scale, or with `sine` it is an angle.

    `x` is the (batch, coordinate) tensor of this predictor alone. An *entry* counts through the flattened table.
    """

    name: str
    link: str
    """As in `Parameter`: the scale of the coefficients."""
    shape: tuple[int, ...]
    """Of the table, without its batch axis."""
    terms: list[str]
    """The names of the coefficients."""
    dropped: list[str]
    """The terms that the data could not tell apart from earlier ones."""
    sine: bool
    """Whether each probability is sin^2 of a coordinate."""
    saturated: bool
    """Whether each distinct value of the table is one coordinate."""
    basis: Tensor
    """(coordinate, entry)"""
    offset: Tensor
    """A fixed entry's working value, and the formula's offset for any other."""
    fixed: Tensor
    """Which entries do not depend on the coordinates."""
    informed: Tensor
    """Which entries are free, and have a part in the likelihood."""
    inverse: Tensor
    """(entry, coordinate): least squares for `basis`."""
    to_terms: Tensor
    """(coordinate, term)"""
    random: dict[str, slice] = field(default_factory=dict)
    """What is inside each random(), with its coordinates."""
    is_identity: bool = False
    """Whether the working table is just the coordinates, as with one value for each occasion."""

    @property
    def size(self) -> int:
        return len(self.terms)

    @property
    def ordinary_size(self) -> int:
        """The number of coordinates that are not random effects."""
        return min((place.start for place in self.random.values()), default=self.size)

    def ordinary_basis(self) -> np.ndarray:
        """The basis without the random effects, as (coordinate, the table's axes)."""
        return self.basis[: self.ordinary_size].unflatten(1, self.shape).cpu().numpy()

    def _working(self, x: Tensor) -> Tensor:
        working = x if self.is_identity else torch.addmm(self.offset, x, self.basis)
        return working.view(x.shape[0], *self.shape)

    def values(self, x: Tensor) -> Tensor:
        """The table on the natural scale."""
        working = self._working(x)
        if self.link == "logit":
            return working.sin().square() if self.sine else working.sigmoid()
        if self.link == "log":
            return working.exp()
        if self.link == "abs":
            return working.abs()
        return working

    def on_link_scale(self, working: Tensor) -> Tensor:
        if self.sine:
            return working.tan().square().log().clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        if self.link == "abs" and self.saturated:
            return working.abs()
        return working

    def from_link_scale(self, linear: Tensor) -> Tensor:
        return angle_from_logit(linear) if self.sine else linear

    def linear(self, x: Tensor) -> Tensor:
        """The table on the link scale, with 0 for fixed entries. `solve` undoes it."""
        return self.on_link_scale(self._working(x)).masked_fill(self.fixed.view(self.shape), 0)

    def solve(self, linear: Tensor) -> Tensor:
        """The coordinates that come nearest to a table on the link scale, averaged over any axes that this one lacks."""
        for axis, size in enumerate(self.shape, 1):
            if size == 1:
                linear = linear.mean(axis, keepdim=True)
        beyond_offset = linear.expand(-1, *self.shape).flatten(1) - self.offset.masked_fill(self.fixed, 0)
        return self.from_link_scale(beyond_offset @ self.inverse)

    def coefficients(self, x: Tensor) -> Tensor:
        return self.on_link_scale(x) @ self.to_terms

    def coordinates(self, coefficients: Tensor) -> Tensor:
        """Undoes `coefficients`."""
        return self.from_link_scale(torch.linalg.solve(self.to_terms, coefficients, left=False))

    def terms_on_boundary(self, x: Tensor) -> Tensor:
        """Which coefficients are infinite because they involve a probability of 0 or 1."""
        if not self.sine:
            return torch.zeros_like(x, dtype=torch.bool)
        is_on_boundary = (x.sin() * x.cos()).square() < BOUNDARY  # p (1 - p)
        return is_on_boundary.to(x.dtype) @ self.to_terms.abs() > 1e-8

    def release(self, x: Tensor, gradient: Tensor, speculate: Tensor) -> Tensor:
        """Moves inward any estimate near 0 or 1 that may not belong there. Other coordinates are unchanged.

        In data sets that `speculate` does not mark, it moves only those whose slope shows that they do not.
        """
        has_boundary = self.link == "logit" or self.name in ("entry", "recruitment")
        if not self.size or not has_boundary:
            return x
        if self.sine:
            return self._release_probabilities(x, gradient, speculate)
        # A runaway logit moves many probabilities at once, so no single slope decides. The fit tries again from nearer in.
        linear = self.linear(x)
        is_extreme = (linear.flatten(1).abs() > 8).any(1) & speculate
        return torch.where(is_extreme[:, None], self.solve(linear.clamp(-3, 3)), x)

    def _release_probabilities(self, x: Tensor, gradient: Tensor, speculate: Tensor) -> Tensor:
        p = x.sin().square()
        near_0 = p < _NEAR_BOUNDARY
        near_1 = p > 1 - _NEAR_BOUNDARY
        slope = gradient / (2 * x).sin()  # of the negative log-likelihood, in p. On the boundary it may be NaN
        moves = (near_0 & ~(slope > -0.01)) | (near_1 & ~(slope < 0.01))
        if self.name == "gamma" and self.size == len(self.offset):
            # Once a hazard reaches 1 the later ones have no gradient, and may be hiding a better optimum.
            is_certain = near_1.view(len(x), self.shape[0], -1)
            ends_early = is_certain[..., :-1].any(-1, keepdim=True)
            is_blocked = ((is_certain.cumsum(-1) > 0) & ends_early).flatten(1) & speculate[:, None]
            p = p.masked_fill(is_blocked, 0.7)
            moves = moves | is_blocked
        if self.name == "eta":
            # Where all return, being away is like being missed. That can be a far lower maximum, with no slope out of it.
            all_return = near_1 & speculate[:, None]
            p = p.masked_fill(all_return, 0.2)
            moves = moves | all_return
        return torch.where(moves, p.clamp(0.02, 0.98).sqrt().asin(), x)


def independent_columns(matrix: np.ndarray) -> list[int]:
    """The columns that are not combinations of earlier ones."""
    kept: list[int] = []
    span = np.zeros((len(matrix), 0))
    largest = np.abs(matrix).max(0, initial=1e-300)  # squares of huge or tiny values would leave the range of floats
    for index, column in enumerate((matrix / largest).T):
        if len(kept) == len(matrix):
            break
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)  # a second pass removes the rounding of the first
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            kept.append(index)
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
    return kept


def require_few_coefficients(name: str, count: int) -> None:
    if count > MOST_COEFFICIENTS:
        number = count if count < 1e15 else "over 1e15"
        raise OscrError(
            f"{name} would have {number} coefficients; the limit is {MOST_COEFFICIENTS}. Simplify its formula."
        )


def _distinct_rows(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct kind, in order, and which of those each row equals."""
    # Orthogonal polynomials give equal rows only to rounding. Adding 0 turns -0 into 0.
    rounded = np.round(matrix / scale, 10) + 0.0
    _, first, kind = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    rank = first.argsort().argsort()
    return np.sort(first), rank[kind].ravel()


def _working_values(natural: np.ndarray, link: str, sine: bool) -> np.ndarray:
    """The reverse of `Predictor.values`."""
    if sine:
        return np.arcsin(np.sqrt(natural))
    if link == "logit":
        return logit(natural)
    with np.errstate(divide="ignore"):  # recruitment may be fixed at 0
        return np.log(natural) if link == "log" else natural


def make_predictor(
    name: str,
    link: str,
    design: np.ndarray,
    terms: list[str],
    fixed: np.ndarray,
    informed: np.ndarray,
    device: torch.device,
    offset: np.ndarray | float = 0.0,
    may_be_sine: bool = True,
) -> Predictor:
    """`design` and `offset` have a row for each entry of `fixed`, which holds natural values, or NaN where they are free.

    Terms are dropped unless the `informed` rows tell them apart.
    """
    require_few_coefficients(name, len(terms))
    is_free = np.isnan(fixed).ravel()
    is_used = is_free & informed.ravel()
    kept = independent_columns(design[is_used])
    dropped = [term for index, term in enumerate(terms) if index not in kept]
    design = design[:, kept] * is_free[:, None]

    first, distinct = _distinct_rows(design[is_free], scale=np.abs(design).max(0, initial=1e-300))
    saturated = len(first) == len(kept)
    if saturated:
        basis = np.zeros_like(design)
        basis[np.flatnonzero(is_free), distinct] = 1
        to_terms = np.linalg.inv(design[is_free][first])
    else:  # the columns of the basis are orthogonal, with a mean square of 1
        triangle = np.linalg.qr(design[is_used], mode="r") if kept else np.zeros((0, 0))
        to_terms = np.linalg.inv(triangle) * np.sqrt(is_used.sum())
        basis = design @ to_terms
    sine = may_be_sine and saturated and link == "logit" and not np.any(offset)

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=device)

    return Predictor(
        name=name,
        link=link,
        shape=fixed.shape,
        terms=[terms[index] for index in kept],
        dropped=dropped if is_free.any() else [],
        sine=sine,
        saturated=saturated,
        basis=tensor(basis.T),
        offset=tensor(np.where(is_free, offset, _working_values(fixed, link, sine).ravel())),
        fixed=tensor(~is_free),
        informed=tensor(is_used),
        inverse=tensor(np.linalg.pinv(basis * is_used[:, None]).T),
        to_terms=tensor(to_terms.T),
        is_identity=np.array_equal(basis, np.eye(len(kept))) and not np.any(offset),
    )


def with_random_effects(ordinary: Predictor, design: np.ndarray, levels: dict[str, list[str]]) -> Predictor:
    """`design` has a column for each of the `levels`, in turn. None is dropped: one without data keeps its prior."""
    terms = list(ordinary.terms)
    places = {}
    for inside, names in levels.items():
        places[inside] = slice(len(terms), len(terms) + len(names))
        terms += names
    require_few_coefficients(ordinary.name, len(terms))
    random_basis = ordinary.offset.new_tensor(design.T) * ~ordinary.fixed

    # In `solve`, the ordinary terms take all that they can of a table, and the random effects only the residual.
    as_ordinary = random_basis @ ordinary.inverse
    residual = (random_basis - as_ordinary @ ordinary.basis) * ordinary.informed
    for inside, of_term in zip(levels, residual.split([len(names) for names in levels.values()]), strict=True):
        if not of_term.abs().max() > 1e-8:
            raise OscrError(
                f"formula.{ordinary.name}: random({inside}) has nothing to pool. It has one level, or the other terms or "
                "fixed values already set each level, or its levels make no difference to this parameter. Remove it."
            )
    random_inverse = torch.linalg.pinv(residual, atol=1e-8)
    identity = torch.eye(len(residual), dtype=residual.dtype, device=residual.device)
    return replace(
        ordinary,
        terms=terms,
        saturated=False,
        basis=torch.cat([ordinary.basis, random_basis]),
        inverse=torch.cat([ordinary.inverse - random_inverse @ as_ordinary, random_inverse], 1),
        to_terms=torch.block_diag(ordinary.to_terms, identity),
        random=places,
        is_identity=False,
    )
