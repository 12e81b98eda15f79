"""Simulated studies of any size. They are made in NumPy, so that they stay the same when the simulator changes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from oscr_torch.study.folder import write_tables

_SURVEYS = 5
_PHI = 0.6
_ETA = 0.2


@dataclass(frozen=True)
class Shape:
    """A study in a unit square, in which about half of the animals present are seen."""

    animals: int = 1000
    cells: int = 100
    detectors: int = 12
    occasions: int = 20
    sigma: float = 0.15
    margin: float = 0.15
    """Between the detectors and the edge."""
    kappa: float = 0.0
    """The chance of keeping one's centre from one occasion to the next."""

    @property
    def sighting_rate(self) -> float:
        """On one survey of average effort, at an animal's centre."""
        return 1.2 / (_SURVEYS * self.detectors * 2 * np.pi * self.sigma**2)

    def cell_centres(self) -> np.ndarray:
        """(cell, 2)"""
        side = int(np.ceil(self.cells**0.5))
        return (np.indices((side, side)).reshape(2, -1).T[: self.cells] + 0.5) / side


def _presence(shape: Shape, random: np.random.Generator) -> np.ndarray:
    """(occasion, animal). A fifth enter first, and the rest evenly."""
    entry = np.where(random.random(shape.animals) < 0.2, 0, random.integers(1, shape.occasions, shape.animals))
    present = [entry == 0]
    for occasion in range(1, shape.occasions):
        stays_or_returns = random.random(shape.animals) < np.where(present[-1], _PHI, _ETA)
        present.append((entry == occasion) | ((entry < occasion) & stays_or_returns))
    return np.array(present)


def write_simulated(folder: Path, shape: Shape) -> None:
    """A study at detectors. The sex of three in ten is unknown."""
    random = np.random.default_rng(1)
    cells = shape.cell_centres()
    detectors = random.uniform(shape.margin, 1 - shape.margin, (shape.detectors, 2))
    effort = random.uniform(5, 30, (shape.occasions, shape.detectors)).round(1)
    rate = shape.sighting_rate * (effort / effort.mean()) ** 0.5

    centre = random.integers(shape.cells, size=shape.animals)
    encounters = []
    for occasion, present in enumerate(_presence(shape, random)):
        moves = random.random(shape.animals) >= shape.kappa
        centre = np.where(moves, random.integers(shape.cells, size=shape.animals), centre)
        pairs = KDTree(cells[centre]).sparse_distance_matrix(KDTree(detectors), 8 * shape.sigma, output_type="ndarray")
        hazard = rate[occasion, pairs["j"]] * np.exp(-(pairs["v"] ** 2) / (2 * shape.sigma**2))
        count = random.binomial(_SURVEYS, -np.expm1(-hazard)) * present[pairs["i"]]
        rows = {"individual": pairs["i"], "occasion": occasion + 1, "detector": pairs["j"], "count": count}
        encounters.append(pd.DataFrame(rows)[count > 0])

    seen = np.unique(pd.concat(encounters)["individual"])
    row, column = np.indices(effort.shape).reshape(2, -1)
    tables = {
        "cells": {"cell": range(shape.cells), "x": cells[:, 0], "y": cells[:, 1], "area": 1 / shape.cells},
        "detectors": {"detector": range(shape.detectors), "x": detectors[:, 0], "y": detectors[:, 1]},
        "effort": {"occasion": row + 1, "detector": column, "surveys": _SURVEYS, "effort": effort.ravel()},
        "encounters": pd.concat(encounters),
        "individuals": {
            "individual": seen,
            "sex": random.choice(["female", "male", ""], len(seen), p=[0.35, 0.35, 0.3]),
        },
    }
    write_tables({name: pd.DataFrame(table) for name, table in tables.items()}, {}, folder)


def write_lines(folder: Path, shape: Shape) -> None:
    """A design of line transects. The shape's detectors are the lines of each survey."""
    random = np.random.default_rng(1)
    centres = shape.cell_centres()
    cells = pd.DataFrame({"cell": range(shape.cells), "x": centres[:, 0], "y": centres[:, 1], "area": 1 / shape.cells})
    survey = np.arange(shape.occasions * _SURVEYS).repeat(shape.detectors)
    north = random.uniform(shape.margin, 1 - shape.margin, len(survey))
    ends = {"x0": shape.margin, "y0": north, "x1": 1 - shape.margin, "y1": north}
    lines = pd.DataFrame({"survey": survey + 1, "occasion": survey // _SURVEYS + 1, "platform": "plane"} | ends)
    write_tables({"cells": cells, "transects": lines}, {}, folder)
