"""Positions in tables: decimal degrees, degrees and minutes, or projected coordinates."""

import re

import numpy as np
from pyproj import CRS, Transformer

from oscr_torch.errors import OscrError
from oscr_torch.field.tables.table import Table

WGS84 = CRS.from_epsg(4326)
WHERE = {
    "latitude": (
        "lat",
        "decimal latitude",
        "Encounter.decimalLatitude",
        "deploy lat",
        "lat dd",
        "latitude dd",
        "gps latitude",
    ),
    "longitude": (
        *("lon", "long", "lng", "decimal longitude", "Encounter.decimalLongitude", "deploy long", "lon dd", "long dd"),
        *("longitude dd", "gps longitude"),
    ),
    "x": ("easting",),
    "y": ("northing",),
}
_SEXAGESIMAL = re.compile(
    r"([NSEW+-]?)\s*(\d+(?:[.,]\d+)?)(?:[°º:\s]+(\d+(?:[.,]\d+)?)(?:['\u2032\u2019:\s]+(\d+(?:[.,]\d+)?))?)?"
    r"[°º'\"\u2032\u2033\u2019\u201d\s]*([NSEW]?)",
    re.IGNORECASE,
)


def _angle(text: str, hemispheres: str) -> float:
    if not (found := _SEXAGESIMAL.fullmatch(text)):
        return np.nan
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.group(2, 3, 4))
    signs = (found[1] + found[5]).upper()
    if max(minutes, seconds) >= 60 or set(signs) - set(hemispheres + "+-"):
        return np.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if set(signs) & set("SW-") else 1)


def _degrees(table: Table, column: str, hemispheres: str) -> np.ndarray:
    values, blank = table.numbers_or_nan(column), table.blank(column)
    other = np.isnan(values) & ~blank
    values[other] = [_angle(text, hemispheres) for text in table.cells[column][other]]
    table.refuse(
        np.isnan(values) & ~blank,
        lambda row: f"{table.header(column)} is {row[column]!r}, which is not a {column}",
        "Write decimal degrees, like -69.95, and check that latitude and longitude are not swapped.",
    )
    return values


def look_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(np.isfinite(x).any() and np.nanmax(np.abs(x)) <= 360 and np.nanmax(np.abs(y)) <= 180)


def _from_projected(table: Table, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    x, y = (table.numbers(name, optional=True) for name in "xy")
    if look_like_degrees(x, y):
        table.refuse(
            np.arange(len(x)) == np.isfinite(x).argmax(),
            lambda row: (
                f"x and y ({row['x']}, {row['y']}) look like degrees, but those names mean projected coordinates"
            ),
            "Call the columns longitude and latitude.",
        )
    if crs is None:
        raise OscrError(f"{table.source} has projected x and y. Name their system, like crs=EPSG:32619.")
    return Transformer.from_crs(crs, WGS84, always_xy=True).transform(x, y)


def has_positions(table: Table) -> bool:
    return ("latitude" in table and "longitude" in table) or ("x" in table and "y" in table)


def read_positions(table: Table, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude. Both are NaN where either is blank, or at (0, 0), which instruments write for no fix."""
    if not has_positions(table):
        raise table.lacks("longitude" if "latitude" in table else "latitude")
    if "latitude" not in table or "longitude" not in table:
        return _from_projected(table, crs)
    longitude, latitude = _degrees(table, "longitude", "EW"), _degrees(table, "latitude", "NS")
    table.refuse(
        (np.abs(longitude) > 360) | (np.abs(latitude) > 360),
        lambda row: f"latitude {row['latitude']} and longitude {row['longitude']} are not degrees",
        "If they are projected, call the columns x and y, and name their system with crs=.",
    )
    table.refuse(
        np.abs(latitude) > 90,
        lambda row: f"latitude is {row['latitude']}, so latitude and longitude look swapped",
        "Swap them back.",
    )
    none = np.isnan(longitude + latitude) | ((longitude == 0) & (latitude == 0))
    return np.where(none, np.nan, longitude), np.where(none, np.nan, latitude)
