"""Whether a fit's answer is an artefact of its study's buffer or cells, and the study that mends that."""

from oscr_torch.results.fit import Fit
from oscr_torch.study.study import Study


def settled_study(fit: Fit) -> Study | None:
    """The study on a wider buffer or finer cells, if those move the answer. Its notes say what was changed."""
    return None
