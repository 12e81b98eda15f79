"""Dates and times, however they are spelled. Day and month are never guessed."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError
from oscr_torch.field.tables.table import MISSING, Table

ORDERS = ("dmy", "mdy", "ymd")
MONTHS = {name.lower(): n for names in (calendar.month_abbr, calendar.month_name) for n, name in enumerate(names) if n}
MONTHS["sept"] = 9
WHEN = {
    "date": (
        *("datetime", "date and time", "timestamp", "datetime utc", "date utc", "timestamp utc", "datetime local"),
        *("local date", "event date", "sighting date", "survey date", "encounter date", "observation date"),
    ),
    "time": (
        "time utc",
        "utc time",
        "local time",
        "time local",
        "time of day",
        "event time",
        "sighting time",
        "gps time",
    ),
    "timezone": ("tz",),
    "year": ("Encounter.year",),
    "month": ("Encounter.month",),
    "day": ("Encounter.day",),
    "hour": ("Encounter.hour",),
    "minutes": ("minute", "Encounter.minutes"),
}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)T|[\s,_]+(?:at )?)(\d{1,2})(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?=\s*[ap]\.?m))\s*(?:([ap])\.?m\.?)?"
    r"\s*(Z|UTC|GMT)?\s*(?:([+-])(\d{1,2}):?(\d\d)?)?$",
    re.IGNORECASE,
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|(?<=\d)(st|nd|rd|th)\b|\bof\b")
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)


class AmbiguousDatesError(OscrError):
    """Day and month could be either way round."""


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "GMT", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise OscrError(f"timezone={name} is not known. Give a name like America/New_York, or UTC.") from None


def to_local(clock: np.ndarray, utc: np.ndarray | bool, zone: ZoneInfo) -> np.ndarray:
    shifted = pd.DatetimeIndex(clock, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy("datetime64[s]")
    return np.where(utc, shifted, clock)


@dataclass(frozen=True)
class Times:
    clock: np.ndarray
    """In UTC where `utc`, else as written. NaT where the date is blank."""
    utc: np.ndarray
    timed: np.ndarray
    """Whether there is a time of day."""

    def local(self, zone: ZoneInfo) -> np.ndarray:
        return to_local(self.clock, self.utc, zone)

    def days(self, zone: ZoneInfo) -> np.ndarray:
        return self.local(zone).astype("datetime64[D]")


def _spelled_out(text: str) -> str:
    """A count of days, as spreadsheets keep dates, or of seconds since 1970, as ISO text."""
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):
        moment = _SPREADSHEET_EPOCH + dt.timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
        return moment.date().isoformat() if text.isdigit() else moment.isoformat()
    if re.fullmatch(r"1\d{9}(\d{3})?(\.\d+)?", text):
        return dt.datetime.fromtimestamp(int(text[:10]), dt.UTC).isoformat()
    return re.sub(r"^(\d{8})T(\d\d)(\d\d)(\d\d)", r"\1T\2:\3:\4", text)


def _split(text: str) -> tuple[str, float, float]:
    """The date's text, the seconds since midnight, and the offset from UTC. NaN for what is not given."""
    text = "" if text.lower() in MISSING else _spelled_out(text)
    if not (found := _CLOCK.search(text)):
        return text, np.nan, np.nan
    hour, minute, second, hours_east, minutes_east = (int(found[group] or 0) for group in (1, 2, 3, 7, 8))
    if found[4] and hour <= 12:
        hour = hour % 12 + 12 * (found[4].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    if seconds > 86400 or minute > 59 or second > 60:
        return text, np.nan, np.nan
    offset = (3600 * hours_east + 60 * minutes_east) * (-1 if found[6] == "-" else 1)
    return text[: found.start()], seconds, offset if found[5] or found[6] else np.nan


def _time_of_day(text: str) -> tuple[str, float, float]:
    if re.fullmatch(r"0([.,]\d{3,})?|0[.,]\d*5", text):  # a spreadsheet's fraction of a day
        return "", round(float(text.replace(",", ".")) * 86400), np.nan
    return _split(re.sub(r"^(\d{1,2})(\d\d)$", r"\1:\2", text))


def _date(text: str, order: str) -> dt.date | None:
    parts = re.findall(
        r"[^\W\d_]+|\d+", _DECORATION.sub("", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower()))
    )
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in MONTHS or parts[1] in MONTHS:
        order = "mdy" if parts[0] in MONTHS else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        full_year = int(year) + (len(year) == 2) * (2000 if int(year) < 69 else 1900)
        return dt.date(full_year, MONTHS.get(month) or int(month), int(day)) if 1800 < full_year < 2200 else None
    except ValueError:
        return None


def possible_orders(texts: Iterable[str]) -> set[str]:
    """The orders in which all of these dates can be read."""
    days = {_split(text)[0] for text in texts} - {""}
    return {order for order in ORDERS[:2] if all(_date(day, order) for day in days)}


def _days(table: Table, column: str, texts: np.ndarray, date_order: str | None) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    # Nobody writes a two-digit year first, except with dashes.
    year_first = date_order == "ymd" or any(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in distinct)
    readings = {
        order: np.array([_date(text, order) for text in distinct], dtype="datetime64[D]")
        for order in ORDERS[: 2 + year_first]
    }
    failed = {order: np.isnat(days) & (distinct != "") for order, days in readings.items()}
    best = min(readings, key=lambda order: (failed[order].sum(), order != date_order))
    table.refuse(
        failed[best][codes],
        lambda row: (
            f"{table.header(column)} is {row[column]!r}, which is not a date, or not in the order of the others"
        ),
        "Write it like 2021-07-25 or 2021-07-25 14:30.",
    )
    if date_order and best != date_order:
        table.notes.append(f"{table.source}: the dates can only be in the order {best}, so date_order was not used.")
    for order, days in readings.items() if best != date_order else ():
        if not failed[order].any() and (differs := (days != readings[best]) & (distinct != "")).any():
            place = differs[codes].argmax()
            raise AmbiguousDatesError(
                f"{table.source}, row {table.cells.index[place]}: {texts[place]} is ambiguous: it may be "
                f"{readings[best][codes[place]]} or {days[codes[place]]}. Add date_order={best} or date_order={order}."
            )
    return readings[best][codes]


def _each(
    parse: Callable[[str], tuple[str, float, float]], texts: pd.Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    codes, distinct = pd.factorize(texts)
    parts = np.array([parse(text) for text in distinct], dtype=object).reshape(-1, 3)
    return parts[codes, 0], parts[:, 1].astype(float)[codes], parts[:, 2].astype(float)[codes]


def _from_parts(table: Table) -> Times:
    """Year, month and day in columns of their own. Wildbook writes 0 or -1 for a part that is not known."""
    number = {
        name: table.numbers(name, optional=True) if name in table else np.full(len(table), np.nan)
        for name in ("year", "day", "hour", "minutes")
    }
    months = table.cells["month"].str.lower()
    known = (number["year"] > 0) & (number["day"] > 0) & ~table.blank("month") & ~months.isin(["0", "-1"]).to_numpy()
    texts = (table.cells["year"] + "-" + months + "-" + table.cells["day"]).where(known, "").to_numpy()
    days = _days(table.with_column("date", texts), "date", texts, "ymd")
    timed = number["hour"] >= 0
    seconds = np.where(timed, 3600 * number["hour"] + 60 * np.nan_to_num(number["minutes"]).clip(0), 0)
    return Times(days + seconds.astype("timedelta64[s]"), np.zeros(len(table), bool), timed)


def _parse(table: Table, column: str, clock_column: str | None, date_order: str | None) -> Times:
    if clock_column is None:  # what instruments write, and worth a fast path
        plain = pd.to_datetime(table.cells[column], format="%Y-%m-%d %H:%M:%S", errors="coerce")
        if plain.notna().all():
            return Times(plain.to_numpy("datetime64[s]"), np.zeros(len(table), bool), np.ones(len(table), bool))
    texts, seconds, offset = _each(_split, table.cells[column])
    if clock_column is not None:
        own_day, own_seconds, own_offset = _each(_time_of_day, table.cells[clock_column])
        given = ~np.isnan(own_seconds)
        table.refuse(
            ~given & ~table.blank(clock_column),
            lambda row: f"{table.header(clock_column)} is {row[clock_column]!r}, which is not a time of day",
            "Write it like 14:30, or leave it blank.",
        )
        # A time with its own date and zone may fall on another day than the local date beside it.
        texts = np.where((own_day != "") & ~np.isnan(own_offset), own_day, texts)
        seconds, offset = np.where(given, own_seconds, seconds), np.where(given, own_offset, offset)
    since_midnight = (np.nan_to_num(seconds) - np.nan_to_num(offset)).astype("timedelta64[s]")
    return Times(_days(table, column, texts, date_order) + since_midnight, ~np.isnan(offset), ~np.isnan(seconds))


def _in_stated_zones(table: Table, times: Times) -> Times:
    clock, utc = times.clock.copy(), times.utc.copy()
    for name in table.cells["timezone"][~table.blank("timezone")].unique():
        rows = (table.cells["timezone"] == name).to_numpy() & ~utc & times.timed
        try:
            zone = time_zone(name)
        except OscrError:
            table.refuse(rows, f"time zone {name} is not known", "Write a name like America/New_York, or UTC.")
            continue
        stated = pd.DatetimeIndex(clock[rows]).tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
        clock[rows], utc[rows] = stated.tz_convert(None).to_numpy("datetime64[s]"), True
    return Times(clock, utc, times.timed)


def has_dates(table: Table) -> bool:
    return "date" in table or all(name in table for name in ("year", "month", "day")) or "time" in table


def read_times(table: Table, date_order: str | None, column: str = "date", *, utc: bool = False) -> Times:
    """Times are local unless they carry an offset, their column's name or a `timezone` column says otherwise, or `utc`."""
    if column == "date" and column not in table and all(name in table for name in ("year", "month", "day")):
        if "time" not in table:
            return _from_parts(table)
        days = _from_parts(table).clock.astype("datetime64[D]")
        table = table.with_column("date", np.where(np.isnat(days), "", days.astype(str)))
    if column == "date" and column not in table:
        if "time" not in table:
            raise table.lacks("date")
        column = "time"
    clock_column = "time" if column == "date" and "time" in table else None
    times = _parse(table, column, clock_column, date_order)
    if "timezone" in table:
        times = _in_stated_zones(table, times)
    names = f"{table.header(column)} {table.header(clock_column or column)}".lower()
    if re.search("utc|gmt", names) or (utc and "local" not in names):
        # A date without a time names a day, which no zone shifts. Spreadsheets drop a time of exactly midnight.
        return Times(times.clock, np.full(len(table), times.timed.any()), times.timed)
    return times
