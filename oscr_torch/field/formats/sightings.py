"""Reading sightings from a spreadsheet, or a Wildbook export."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oscr_torch.field.formats.stations import STATION
from oscr_torch.field.formats.tracks import TRIP
from oscr_torch.field.geometry.positions import WHERE, has_positions, read_positions
from oscr_torch.field.tables.account import Ledger, examples
from oscr_torch.field.tables.dates import WHEN, Times, read_times
from oscr_torch.field.tables.source import Reader
from oscr_torch.field.tables.table import Table
from oscr_torch.field.tables.traits import TRAITS

INDIVIDUAL = (
    *("individual id", "MarkedIndividual.individualID", "Encounter.individualID", "Name0.value", "animal id", "animal"),
    *("organism id", "shark id", "shark", "whale id", "whale", "egno", "catalog id", "catalogue id", "id", "name"),
)
_UNIDENTIFIED = ("", "unassigned", "unknown", "unidentified", "unk", "?", "-", "n/a", "#n/a", "na", "null")


@dataclass(frozen=True)
class Sightings:
    table: Table
    ledger: Ledger
    times: Times
    longitude: np.ndarray
    latitude: np.ndarray
    identified: np.ndarray
    traits: tuple[str, ...]
    """The columns that describe the animal."""

    def text(self, column: str) -> np.ndarray:
        return self.table.cells[column].to_numpy() if column in self.table else np.full(len(self.table), "", object)


def read_sightings(
    path: Path, reader: Reader, traits: Sequence[str] = (), stations: bool = False, extras: Sequence[str] = ()
) -> Sightings:
    """With `stations`, a station's name can stand in for a position. `extras` are more columns to look for."""
    optional = (
        WHEN
        | WHERE
        | TRAITS
        | {"trip": TRIP, "length_unit": ("measurement unit",)}
        | ({"station": STATION} if stations else {})
        | dict.fromkeys(extras, ())
    )
    own = {name: () for name in traits if name not in TRAITS}
    table = reader.table(path, reader.columns("sightings", {"individual": INDIVIDUAL} | own, optional))
    times = read_times(table, reader.date_order)
    longitude = latitude = np.full(len(table), np.nan)
    if has_positions(table) or "station" not in table:
        longitude, latitude = read_positions(table, reader.crs)
    placed = np.isfinite(longitude) | (~table.blank("station") if "station" in table else False)
    identified = ~table.cells["individual"].str.lower().isin(_UNIDENTIFIED).to_numpy()

    ledger = reader.account.open(table.source, table.cells.index)
    for lacking, reason in ((~identified, "no ID"), (np.isnat(times.clock), "no date"), (~placed, "no position")):
        ledger.mark(lacking, reason)
    reader.account.readings.append(
        f"Sightings: {len(table):,} rows, of {table.cells['individual'][identified].nunique():,} animals (column "
        f"{table.header('individual')}); {placed.sum():,} have a position."
    )
    if unread := [name for name in table.cells if name not in {"individual", *optional, *own}]:
        reader.account.readings.append(
            f"Columns of the sightings not carried over: {examples(unread, 8)}. traits=[NAME] adds those of the animal."
        )
    if (
        "state" in table
        and (doubtful := table.cells["state"].isin(["unapproved", "unidentifiable"]) & ledger.used).any()
    ):
        table.notes.append(
            f"{table.source}: Wildbook has not approved row {examples(table.cells.index[doubtful])}. Such rows are read "
            "like the rest: delete them if their IDs are in doubt."
        )
    carried = tuple(name for name in (*TRAITS, *own) if name in table)
    return Sightings(table, ledger, times, longitude, latitude, identified, carried)
