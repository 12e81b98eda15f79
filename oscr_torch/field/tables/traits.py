"""What is known of each animal, gathered from the rows that mention it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError, require_number
from oscr_torch.field.tables.table import Table

TRAITS = {
    "sex": ("gender", "Encounter.sex", "MarkedIndividual.sex"),
    "length": (
        "total length",
        "length m",
        "total length m",
        "tl",
        "estimated length",
        "size",
        "length cm",
        "length ft",
    ),
    "stage": ("life stage", "Encounter.lifeStage", "maturity"),
    "age": (),
    "age_class": (),
    "weight": ("mass",),
    "group": (),
    "calving": ("calving status", "reproductive status"),
}
# Winton, Fay & Skomal (2023), in metres.
STAGES = {"white_shark": {"juvenile": 3.0, "male": 3.6, "female": 4.8}}
_SEXES = {"m": "male", "male": "male", "f": "female", "female": "female"}
_UNKNOWN = ("u", "unk", "unknown", "?", "-", "undetermined")


def _values(table: Table, name: str) -> pd.Series:
    table = table.with_column(name, table.cells[name].mask(table.cells[name].str.lower().isin(_UNKNOWN), ""))
    if name == "sex":
        table = table.with_column(name, table.cells[name].str.lower().map(_SEXES).fillna(table.cells[name]))
    values = table.covariate(name)
    if name == "length" and "length_unit" in table and values.dtype == float:
        return values.mask(table.cells["length_unit"].str.lower().isin(["feet", "ft"]), values * 0.3048)
    return values


def gather_traits(table: Table, names: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each animal, and the conflicts: differing numbers give their median, and differing categories unknown."""
    animal = table.cells["individual"]
    animals, conflicts = pd.DataFrame(index=pd.Index(animal.unique(), name="individual")), []
    for name in names:
        values = _values(table, name).dropna()
        if not len(values):
            continue
        by_animal = values.groupby(animal)
        differ = by_animal.nunique() > 1
        animals[name] = by_animal.median().round(9) if values.dtype == float else by_animal.first().mask(differ)
        for who in differ.index[differ]:
            own, taken = by_animal.get_group(who), animals.at[who, name]
            found = "; ".join(f"{value} (row {row})" for row, value in own.drop_duplicates().items())
            conflicts.append((who, name, found, "unknown" if pd.isna(taken) else str(taken)))
    return animals.reset_index(), pd.DataFrame(conflicts, columns=["individual", "column", "values", "taken"])


def stage_limits(stages: object) -> dict[str, float]:
    limits = STAGES.get(stages) if isinstance(stages, str) else stages
    if not isinstance(limits, Mapping) or set(limits) != {"juvenile", "male", "female"}:
        raise OscrError(
            "stages must be white_shark, or the greatest length of a juvenile and those above which each sex is adult, like "
            "{juvenile:3.0,male:3.6,female:4.8}."
        )
    juvenile = require_number("stages.juvenile", limits["juvenile"], 0)
    return {name: require_number(f"stages.{name}", limit, juvenile) for name, limit in limits.items()}


def maturity_stages(animals: pd.DataFrame, limits: Mapping[str, float], source: str) -> np.ndarray:
    """An animal of unknown sex gets a stage only where both sexes would agree."""
    if "length" not in animals:
        raise OscrError(
            f"stages needs lengths, and {source} has none. Name the column with columns.sightings.length=NAME."
        )
    length, adult = animals["length"], (limits["male"], limits["female"])
    if not min(adult) / 5 < length.median() < 2 * max(adult):
        raise OscrError(
            f"{source}: lengths are about {length.median():g}, far from the limits in stages. Give both in one unit."
        )
    own = animals.get("sex", pd.Series(np.nan, animals.index)).map({"male": adult[0], "female": adult[1]}).astype(float)
    cases = [length <= limits["juvenile"], length <= own.fillna(min(adult)), length > own.fillna(max(adult))]
    return np.select(cases, ["juvenile", "subadult", "adult"], "")
