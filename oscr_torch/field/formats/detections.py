"""Reading acoustic detections (VUE, OTN and GLATOS exports) into a few bytes a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from oscr_torch import progress
from oscr_torch.field.geometry.positions import WHERE, has_positions, read_positions
from oscr_torch.field.tables.account import Ledger
from oscr_torch.field.tables.dates import WHEN, AmbiguousDatesError, possible_orders, read_times
from oscr_torch.field.tables.reading import Columns, read_chunks
from oscr_torch.field.tables.source import Reader
from oscr_torch.field.tables.table import Table
from oscr_torch.field.tables.text import count_lines

TAG = ("transmitter", "tag name", "tag code", "tag id", "transmitter id", "full id")
RECEIVER = ("receiver sn", "receiver serial", "receiver id")
_REQUIRED = {
    "tag": TAG,
    "date": ("date collected utc", "date collected", "detection timestamp utc", *WHEN["date"], "time"),
}
_OPTIONAL = {
    "time": ("time utc",),
    "timezone": (),
    "codespace": ("transmitter codespace",),
    "individual": ("organism id", "animal id", "catalog number"),
    "receiver": RECEIVER,
    "station": ("station name",),
    "released": ("utc release date time",),
} | WHERE
_CHUNK = 50_000


@dataclass
class Codes:
    """Numbers for the distinct rows of a few columns, kept from chunk to chunk."""

    columns: tuple[str, ...]
    _numbers: dict[tuple, int] = field(default_factory=dict)

    def of(self, *columns: np.ndarray) -> np.ndarray:
        key = np.zeros(len(columns[0]), dtype=np.int64)
        for column in columns:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            key = pd.factorize(key * len(distinct) + codes)[0]
        first = np.unique(key, return_index=True)[1]
        rows = zip(
            *(pd.Series(column[first]).astype(object).where(pd.notna(column[first]), None) for column in columns),
            strict=True,
        )
        return np.array([self._numbers.setdefault(row, len(self._numbers)) for row in rows], dtype=np.int32)[key]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self._numbers), columns=self.columns)


@dataclass(frozen=True)
class Detections:
    """The rows of all files, end to end."""

    ledgers: list[Ledger]
    time: np.ndarray
    """Local."""
    tag: np.ndarray
    site: np.ndarray
    tags: pd.DataFrame
    """tag, individual, released: as the files give them."""
    sites: pd.DataFrame
    """receiver, station, longitude, latitude"""

    @property
    def is_release(self) -> np.ndarray:
        return (self.sites["receiver"].str.lower() == "release").to_numpy()[self.site]

    @property
    def used(self) -> np.ndarray:
        return np.concatenate([ledger.used for ledger in self.ledgers])

    def mark(self, which: np.ndarray, *fate: str) -> None:
        ends = np.cumsum([len(ledger.rows) for ledger in self.ledgers])
        for ledger, part in zip(self.ledgers, np.split(which, ends[:-1]), strict=True):
            ledger.mark(part, *fate)

    def where(self, place: int) -> str:
        for ledger in self.ledgers:
            if place < len(ledger.rows):
                break
            place -= len(ledger.rows)
        return f"{ledger.source}, row {ledger.rows[place]}"


def _text(table: Table, column: str) -> np.ndarray:
    if column not in table:
        return np.full(len(table), "", dtype=object)
    return np.where(table.blank(column), "", table.cells[column].to_numpy())


def _compact(table: Table, reader: Reader, order: str | None, zone: ZoneInfo, tags: Codes, sites: Codes) -> tuple:
    times, receiver = read_times(table, order, utc=True), _text(table, "receiver")
    table.refuse(np.isnat(times.clock), "the date is missing", "Fill it in, or delete the row.")
    # OTN gives a release known only by its day as midnight UTC, which must not slip to the day before.
    whole_day = (receiver == "release") & (times.clock == times.clock.astype("datetime64[D]"))
    released = np.full(len(table), np.datetime64("NaT", "s"))
    if "released" in table:
        released = read_times(table, order, "released", utc=True).local(zone)
    code = table.labels("tag").to_numpy()
    if "codespace" in table and "-" not in "".join(code[:1]):
        code = _text(table, "codespace") + "-" + code
    position = read_positions(table, reader.crs) if has_positions(table) else (np.full(len(table), np.nan),) * 2
    return (
        table.cells.index.to_numpy(np.int32),
        np.where(whole_day, times.clock, times.local(zone)),
        tags.of(code, _text(table, "individual"), released),
        sites.of(receiver, _text(table, "station"), *position),
    )


def _settled_order(path: Path, columns: Columns) -> str | None:
    """Day and month may be told apart only far into a long file."""
    orders = {"dmy", "mdy"}
    for table in read_chunks(path, columns, _CHUNK, others=False):
        if len(orders := orders & possible_orders(table.cells["date"].unique())) < 2:
            break
    return orders.pop() if len(orders) == 1 else None


def _chunks(
    path: Path, reader: Reader, zone: ZoneInfo, tags: Codes, sites: Codes, advance: progress.Advance
) -> Iterator[tuple]:
    columns, order = reader.columns("detections", _REQUIRED, _OPTIONAL), reader.date_order
    for table in read_chunks(path, columns, _CHUNK, others=False):
        try:
            yield _compact(table, reader, order, zone, tags, sites)
        except AmbiguousDatesError:
            if not (order := _settled_order(path, columns)):
                raise
            yield _compact(table, reader, order, zone, tags, sites)
        reader.account.warnings.extend(note for note in table.notes if note not in reader.account.warnings)
        advance(len(table))


def read_detections(paths: Sequence[Path], reader: Reader, zone: ZoneInfo) -> Detections:
    tags, sites = Codes(("tag", "individual", "released")), Codes(("receiver", "station", "longitude", "latitude"))
    ledgers, columns = [], []
    with progress.task("Reading detections", sum(max(count_lines(path) - 1, 1) for path in paths)) as advance:
        for path in paths:
            rows, *others = zip(*_chunks(path, reader, zone, tags, sites, advance), strict=True)
            ledgers.append(reader.account.open(str(path), np.concatenate(rows)))
            columns.append([np.concatenate(parts) for parts in others])
    time, tag, site = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*columns, strict=True))
    tag_table = tags.table().astype({"released": "datetime64[s]"})
    found = Detections(
        ledgers, time, tag, site, tag_table, sites.table().astype({"longitude": float, "latitude": float})
    )
    releases, animals = int(found.is_release.sum()), len(set(tag_table["individual"]) - {""})
    reader.account.readings.append(
        f"Telemetry: {len(time) - releases:,} detections{f' and {releases:,} taggings' * bool(releases)}, of "
        f"{tag_table['tag'].nunique():,} tags{f' on {animals:,} animals' * bool(animals)}."
    )
    return found
