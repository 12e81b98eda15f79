"""How large a study may be. Each limit is checked before the memory is asked for. docs/performance.md states them."""

from oscr_torch.errors import OscrError
from oscr_torch.study.study import Study

MOST_OCCASIONS, MOST_PAIRS, MOST_COUNTS, MOST_GB = 500, 25_000_000, 250_000_000, 16
MOST_LINE_CELLS, MOST_LINE_PAIRS = 6000, 4_000_000


def _require(what: str, size: int, most: int, remedy: str) -> None:
    if size > most:
        raise OscrError(f"The study is too large: {what} is {size:,}, and the limit is {most:,}. {remedy}")


def require_small_enough(study: Study) -> None:
    cells, detectors, occasions = len(study.cells), len(study.detectors), len(study.occasions)
    _require("its number of occasions", occasions, MOST_OCCASIONS, "Use longer occasions.")
    _require("cells times detectors", cells * detectors, MOST_PAIRS, "Use larger cells, or merge detectors.")
    _require("cells times occasions", cells * occasions, MOST_PAIRS, "Use larger cells.")
    if len(study.transects):
        surveys = study.transects.groupby(["occasion", "survey"]).ngroups
        _require("with transects, its number of cells", cells, MOST_LINE_CELLS, "Use larger cells.")
        _require("cells times surveys", cells * surveys, MOST_LINE_PAIRS, "Use larger cells.")
    elif len(study.encounters):
        busiest = int(study.encounters.groupby("occasion")["individual"].nunique().max())
        what = "detectors times occasions times the most animals seen in one"
        _require(what, detectors * occasions * busiest, MOST_COUNTS, "Merge detectors, or split the study.")


def require_memory(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > MOST_GB * 1e9:
        raise OscrError(f"{what} would need about {size / 1e9:,.0f} GB, and the limit is {MOST_GB}. {remedy}")
