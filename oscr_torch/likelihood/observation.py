"""What the state model needs to know about sightings within occasions, however they were made."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

from torch import Tensor

from oscr_torch.likelihood.data import Survey, Transects
from oscr_torch.likelihood.encounters import AtDetectors
from oscr_torch.likelihood.parameters import Detection, LineDetection
from oscr_torch.likelihood.records import Records
from oscr_torch.likelihood.transects import AlongLines


@runtime_checkable
class Observation(Protocol):
    """`base`, like `log_missed`, has the axes (batch, group, occasion, cell)."""

    log_missed: Tensor
    """log P(not seen in the occasion | present, centre)"""

    def by_cell(self, records: Records, base: Tensor) -> Iterator[Tensor]:
        """For each occasion, (batch, group, record, cell): `base` plus the log odds of each record against the empty one."""

    def total(self, records: Records, base: Tensor) -> Tensor:
        """The sum over all animals of the logsumexp over cells of `by_cell`."""

    def expected_counts(self) -> Iterator[Tensor]:
        """For each occasion, (batch, group, column of a record, cell)."""


def observation(detection: Detection | LineDetection, survey: Survey) -> Observation:
    if isinstance(detection, Detection):
        return AtDetectors(detection, survey)
    assert isinstance(survey, Transects)
    return AlongLines(detection, survey)
