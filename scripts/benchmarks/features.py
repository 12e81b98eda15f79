"""The time and peak memory of every command and feature, at the usual size and at ten times that along each axis.

`catalogue` lists the features, `inputs` makes their studies, and `jobs` times them. A command's time includes its start-up
and its files. A call from Python has neither, so its growth is that of the work itself.
"""

import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import pandas as pd

from benchmarks.catalogue import LARGE, MAIN, REFERENCE, Feature, reference_studies
from benchmarks.inputs import Inputs
from benchmarks.jobs import PYTHON_ONLY, Keys, as_command, from_python
from benchmarks.measure import Cost, Unfinished
from benchmarks.studies import Shape
from oscr_torch._support.errors import OscrError, require_choice

_USUAL = "usual"
_SIZES = (_USUAL, "animals", "cells", "detectors", "occasions")
_TIMERS = {"command": as_command, "python": from_python}
_LIMIT = 45
_LIMIT_FOR_LARGE = 900
Names = str | Sequence[str]


def _checked(key: str, given: Names, known: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        require_choice(key, name, list(known))
    return names


def _groups() -> dict[str, dict[str, Feature]]:
    return {"main": MAIN, "reference": reference_studies(), "large": LARGE}


def _chosen_features(given: Names) -> dict[str, Feature]:
    """Each name is of a feature, or of a whole group."""
    groups = _groups()
    single = {name: {name: feature} for group in groups.values() for name, feature in group.items()}
    named = groups | single
    chosen: dict[str, Feature] = {}
    for name in _checked("features", given, named):
        if not named[name]:
            print(f"The reference studies are skipped, as there are none in {REFERENCE}.")
        chosen |= named[name]
    return chosen


def _jobs(name: str, feature: Feature, sizes: list[str], interfaces: list[str] | None) -> Iterator[tuple[str, str]]:
    """The size and interface of each job. By default, a command is timed only for a main feature at the usual size."""
    for size in sizes:
        if size != _USUAL and not feature.grows:
            continue
        by_default = ["command", "python"] if size == _USUAL and name in MAIN else ["python"]
        for interface in interfaces or by_default:
            if interface == "python" or feature.function not in PYTHON_ONLY:
                yield size, interface


@cache
def _made(inputs: Inputs, shape: Shape, scratch: str) -> Keys:
    return inputs(shape, Path(mkdtemp(dir=scratch)))


def _measure(feature: Feature, size: str, interface: str, limit: float, scratch: str) -> Cost | str:
    """The job's cost, or else why it did not finish."""
    shape = feature.shape
    if size != _USUAL:
        shape = replace(shape, **{size: 10 * getattr(shape, size)})
    try:
        keys = _made(feature.inputs, shape, scratch) | feature.keys
    except (OscrError, Unfinished) as error:
        return f"no input: {error}"
    try:
        return _TIMERS[interface](feature.function, keys, limit)
    except Unfinished as error:
        return str(error)


def _in_words(outcome: Cost | str, usual: Cost | str | None) -> str:
    """Seconds and peak memory, and each as a multiple of that at the `usual` size."""
    if isinstance(outcome, str):
        return outcome.strip()
    words = f"{outcome.wall:7.2f} s {outcome.peak_gb:5.2f} GB"
    if isinstance(usual, Cost):
        words += f"   time x {outcome.wall / usual.wall:4.1f}, memory x {outcome.peak_gb / usual.peak_gb:3.1f}"
    return words


def _in_brief(outcome: Cost | str) -> str:
    if isinstance(outcome, str):
        return outcome.partition(":")[0]
    return f"{outcome.wall:.1f} ({outcome.peak_gb:.1f})"


def _print_usual_sizes(chosen: dict[str, Feature]) -> None:
    growing = {name: feature.shape for name, feature in chosen.items() if feature.grows}
    for shape in dict.fromkeys(growing.values()):
        size = ", ".join(f"{getattr(shape, axis):,} {axis}" for axis in _SIZES if axis != _USUAL)
        print(f"The usual size is {size} for: {', '.join(name for name in growing if growing[name] == shape)}.")


def main(
    features: Names = ("main", "reference"),
    sizes: Names = _SIZES,
    interfaces: Names | None = None,
    limit: float | None = None,
) -> None:
    """`limit` is the most seconds for each job."""
    if features == "list":
        print(*(f"{name}: {', '.join(group)}" for name, group in _groups().items()), sep="\n")
        return
    sizes = sorted(_checked("sizes", sizes, _SIZES), key=_SIZES.index)
    if interfaces is not None:
        interfaces = _checked("interfaces", interfaces, _TIMERS)

    chosen = _chosen_features(features)
    _print_usual_sizes(chosen)

    outcomes: dict[tuple[str, str, str], Cost | str] = {}
    with TemporaryDirectory() as scratch:
        for name, feature in chosen.items():
            seconds = limit or (_LIMIT_FOR_LARGE if name in LARGE else _LIMIT)
            for size, interface in _jobs(name, feature, sizes, interfaces):
                outcome = _measure(feature, size, interface, seconds, scratch)
                usual = outcomes.get((name, interface, _USUAL))
                outcomes[name, interface, size] = outcome
                label = size if size == _USUAL else f"{size} x 10"
                print(f"{name:<23}{interface:<9}{label:<16}{_in_words(outcome, usual)}", flush=True)
    if not outcomes:
        sys.exit("None of those features has those sizes and interfaces.")

    table = pd.Series(outcomes).map(_in_brief).unstack([1, 2], sort=False, fill_value="")
    print("\nSeconds (peak GB), at the usual size and at ten times each axis:", table.to_string(), sep="\n")
