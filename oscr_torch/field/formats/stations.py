"""Fixed stations, such as cameras and cage-diving sites. Each day in operation is one survey."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from oscr_torch.field.geometry.positions import WHERE, read_positions
from oscr_torch.field.tables.account import MERGED, Ledger
from oscr_torch.field.tables.dates import WHEN, read_times
from oscr_torch.field.tables.periods import RANGE, read_range
from oscr_torch.field.tables.source import Reader
from oscr_torch.field.tables.table import Table

STATION = ("station name", "station id", "site", "site name", "camera", "camera id", "detector", "trap")


@dataclass(frozen=True)
class Stations:
    table: Table
    ledger: Ledger
    longitude: np.ndarray
    latitude: np.ndarray
    days: pd.DataFrame
    """place (in the table), detector and day, once for each day on which a station ran."""

    def covariates(self) -> pd.DataFrame:
        """The columns with no other meaning, for each row."""
        known = {"station", *RANGE, *WHEN, *WHERE}
        return self.table.cells[[name for name in self.table.cells if name not in known]]


def read_stations(path: Path, reader: Reader) -> Stations:
    """A row is a deployment, with `start` and `end`, or one day, with `date`."""
    table = reader.table(path, reader.columns("stations", {"station": (*STATION, "name", "id")}, RANGE | WHEN | WHERE))
    names = table.labels("station").to_numpy()
    longitude, latitude = read_positions(table, reader.crs)
    table.refuse(np.isnan(longitude), "the position is missing", "Fill it in.")
    if "start" in table or "end" in table:
        if lacking := [name for name in RANGE if name not in table]:
            raise table.lacks(lacking[0])
        start, end = read_range(table, reader)
    else:
        start = end = read_times(table, reader.date_order).clock.astype("datetime64[D]")
        table.refuse(np.isnat(start), "the date is missing", "Fill it in.")
    place = np.repeat(np.arange(len(table)), (end - start).astype(int) + 1)
    day = start[place] + np.arange(len(place)) - np.searchsorted(place, place)
    days = pd.DataFrame({"place": place, "detector": names[place], "day": day}).drop_duplicates(["detector", "day"])
    ledger = reader.account.open(table.source, table.cells.index)
    ledger.mark(~np.isin(np.arange(len(table)), days["place"]), "its days are in another row too", MERGED)
    reader.account.readings.append(f"Stations: {len(set(names))}, in operation on {len(days):,} station-days.")
    return Stations(table, ledger, longitude, latitude, days)
