"""Linear constraints on a vector of whole numbers, and the best change that keeps to them, by integer programming."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

_ROUNDING = 1e-7
_PRICE_BANDS = (0, 1, 2, 4, 8, 32, 128, np.inf)
"""In mending a design, each step of a change to one entry costs more in each band of its size, so changes are spread out."""
_PRICE_OF_ANY_STEP = 1e-7
"""It keeps a descent from changing what brings no gain."""
_SOLVER_OPTIONS = {"mip_rel_gap": 0.05, "node_limit": 200, "presolve": False}
"""With unequal costs, proving the very best change can take far longer than finding a good one."""


class _Offer(NamedTuple):
    """Each entry may rise (if `sign` is 1) or fall (-1) by up to `room` steps, at a `price` for each step."""

    sign: int
    room: np.ndarray
    price: np.ndarray


def _cheapest_whole_steps(price: np.ndarray, bounds: Bounds, constraints: list[LinearConstraint]) -> np.ndarray | None:
    """Allowing fractions is far quicker, and with equal costs it seldom gives any, so it is tried first."""
    steps = milp(price, bounds=bounds, constraints=constraints, options={"presolve": False}).x
    if steps is None or np.abs(steps - steps.round()).max() < _ROUNDING:
        return steps
    options = dict(_SOLVER_OPTIONS)  # milp removes items from it
    return milp(price, integrality=1, bounds=bounds, constraints=constraints, options=options).x


@dataclass(frozen=True)
class Constraints:
    """`least <= design <= most`, and `least_sums <= sums @ design <= most_sums`."""

    least: np.ndarray
    most: np.ndarray
    sums: sparse.csr_array
    least_sums: np.ndarray
    most_sums: np.ndarray

    @property
    def is_free(self) -> np.ndarray:
        """For each entry, whether it can take more than one value."""
        return self.most > self.least

    def with_sum(self, weights: np.ndarray, least: float, most: float) -> Self:
        return replace(
            self,
            sums=sparse.vstack([self.sums, sparse.csr_array(weights[None])], format="csr"),
            least_sums=np.append(self.least_sums, least),
            most_sums=np.append(self.most_sums, most),
        )

    def allow(self, designs: np.ndarray) -> np.ndarray:
        """For each row, whether it keeps to the constraints."""
        sums = (self.sums @ designs.T).T
        entries_fit = (designs >= self.least) & (designs <= self.most)
        sums_fit = (sums >= self.least_sums - _ROUNDING) & (sums <= self.most_sums + _ROUNDING)
        return entries_fit.all(1) & sums_fit.all(1)

    def _if_allowed(self, design: np.ndarray) -> np.ndarray | None:
        return design if self.allow(design[None])[0] else None

    def greatest(self, weights: np.ndarray) -> float:
        """The most that a weighted sum could be if fractions were allowed, or 0 if the constraints contradict each other."""
        on_sums = LinearConstraint(self.sums, self.least_sums, self.most_sums)
        solution = milp(-weights, constraints=on_sums, bounds=Bounds(self.least, self.most))
        return -solution.fun if solution.success else 0.0

    def _cheapest_change(self, design: np.ndarray, offers: list[_Offer], most_steps: float) -> np.ndarray | None:
        """The allowed design that these offers reach most cheaply, if there is one."""
        # The programme has a variable for each offer and entry with any room: the number of steps taken.
        rooms = np.array([offer.room for offer in offers])
        offer_number, entry = np.nonzero(rooms > 0)
        if not len(entry):
            return self._if_allowed(design)
        sign = np.array([offer.sign for offer in offers])[offer_number]
        price = np.array([offer.price for offer in offers])[offer_number, entry]
        change_per_step = sparse.csr_array((sign, (entry, np.arange(len(entry)))), (len(design), len(entry)))

        sums = self.sums @ design
        on_sums = LinearConstraint(self.sums @ change_per_step, self.least_sums - sums, self.most_sums - sums)
        on_steps = LinearConstraint(np.ones(len(entry)), 0, most_steps)
        bounds = Bounds(0, rooms[offer_number, entry])
        steps = _cheapest_whole_steps(price, bounds, [on_sums, on_steps])
        if steps is None:
            return None
        return self._if_allowed(design + change_per_step @ steps.round().astype(int))

    def nearest(self, wanted: np.ndarray) -> np.ndarray | None:
        """An allowed design near to the one that is wanted, if there is any."""
        design = wanted.clip(self.least, self.most).astype(int)
        if self.allow(design[None])[0]:
            return design
        offers = []
        for sign, room in ((1, self.most - design), (-1, design - self.least)):
            for price, (start, end) in enumerate(pairwise(_PRICE_BANDS), 1):
                room_in_band = (room - start).clip(0, end - start)
                offers.append(_Offer(sign, room_in_band, np.full(len(design), float(price))))
        return self._cheapest_change(design, offers, np.inf)

    def downhill(
        self, design: np.ndarray, gradient: np.ndarray, most_change: np.ndarray, most_steps: int
    ) -> np.ndarray | None:
        """The best design according to the gradient, within `most_change` of each entry and `most_steps` in all."""
        price = gradient / (np.abs(gradient).max() + 1e-300)
        up = _Offer(1, np.minimum(most_change, self.most - design), _PRICE_OF_ANY_STEP + price)
        down = _Offer(-1, np.minimum(most_change, design - self.least), _PRICE_OF_ANY_STEP - price)
        return self._cheapest_change(design, [up, down], most_steps)
