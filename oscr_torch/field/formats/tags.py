"""Which animal carried which tag, and when."""

import re
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError
from oscr_torch.field.formats.detections import TAG, Detections
from oscr_torch.field.formats.sightings import INDIVIDUAL
from oscr_torch.field.tables.dates import WHEN, read_times
from oscr_torch.field.tables.periods import RANGE
from oscr_torch.field.tables.source import Reader

_TAGGED = ("tagged", "tag date", "tagging date", "date tagged", "release date", "released", "utc release date time")
_NEVER = np.datetime64("2199-01-01", "s")


def _key(code: str) -> str:
    """A69-1601-42010 and 1601.42010 are one tag."""
    return re.sub(r"^a\d+-", "", code.lower().replace(".", "-").replace(" ", ""))


def deployments_from_table(path: Path, found: Detections, reader: Reader, zone: ZoneInfo) -> pd.DataFrame:
    """individual, start, end, and `tag`, a row of `found.tags`: -1 for a tag that was never heard."""
    required = {"tag": TAG, "individual": INDIVIDUAL, "date": (*_TAGGED, *RANGE["start"], *WHEN["date"])}
    optional = {"end": (*RANGE["end"], "expiry"), "codespace": ("transmitter codespace", "tag code space"), "time": ()}
    table = reader.table(path, reader.columns("tags", required, optional))
    start = read_times(table, reader.date_order).local(zone)
    table.refuse(np.isnat(start), "the tagging date is missing", "Fill it in.")
    end = np.full(len(table), _NEVER)
    if "end" in table:
        last_day = read_times(table, reader.date_order, "end").days(zone)
        end = np.where(np.isnat(last_day), _NEVER, last_day + 1)
    codes = table.labels("tag")
    if "codespace" in table:
        codes = codes.where(codes.str.contains("-") | table.blank("codespace"), table.cells["codespace"] + "-" + codes)
    listed = pd.DataFrame(
        {"key": codes.map(_key), "individual": table.labels("individual"), "start": start, "end": end}
    )
    table.refuse(
        listed.duplicated(["key", "start"]) & ~listed.duplicated(),
        lambda row: f"tag {row['tag']} is listed again with the same date",
        "A tag can be on one animal at a time: correct or delete the row.",
    )
    # A table may give a tag's number without its code space.
    whole = found.tags["tag"].map(_key)
    heard = pd.concat([pd.DataFrame({"key": key, "whole": whole}) for key in (whole, whole.str.rpartition("-")[2])])
    heard = heard.rename_axis("tag").reset_index().drop_duplicates()
    table.refuse(
        listed["key"].map(heard.groupby("key")["whole"].nunique()) > 1,
        lambda row: f"tag {row['tag']} was heard in several code spaces",
        "Write its whole code, like A69-9001-32054.",
    )
    reader.account.open(table.source, table.cells.index)
    return listed.merge(heard, how="left").fillna({"tag": -1}).astype({"tag": int})


def deployments_from_detections(found: Detections) -> pd.DataFrame:
    """As OTN and GLATOS name the animals. Without a release, the first detection stands in for the tagging."""
    if (nameless := (found.tags["individual"] == "").to_numpy()).all():
        raise OscrError(
            f"{found.where(0)}: nothing says which animal has the tag. Add tags=FILE, with tag, individual and date."
        )
    first = pd.Series(found.time).groupby(found.tag).min()
    release = pd.Series(found.time[found.is_release]).groupby(found.tag[found.is_release]).min()
    start = found.tags["released"].fillna(release).fillna(first)
    return found.tags.assign(tag=found.tags.index, start=start, end=_NEVER)[~nameless]


def carriers(found: Detections, deployments: pd.DataFrame) -> np.ndarray:
    """Each detection's row of `deployments`, or -1. A tag that was used again belongs to its latest carrier."""
    ordered = deployments.reset_index(drop=True).sort_values(["tag", "start"])

    def keys(tag: np.ndarray, time: np.ndarray) -> np.ndarray:
        return (tag.astype(np.int64) << 35) + time.astype("datetime64[s]").astype(np.int64)

    starts, rows = keys(ordered["tag"].to_numpy(), ordered["start"].to_numpy()), ordered.index.to_numpy(np.int32)
    place = np.searchsorted(starts, keys(found.tag, found.time), side="right") - 1
    same = (place >= 0) & (ordered["tag"].to_numpy(np.int32)[place] == found.tag)
    found.mark(~np.isin(np.arange(len(found.tags)), deployments["tag"])[found.tag], "not the tag of a listed animal")
    found.mark(~same, "before the tagging")
    found.mark(found.time >= ordered["end"].to_numpy("datetime64[s]")[place], "after the tag's end date")
    return np.where(same, rows[place], -1)
