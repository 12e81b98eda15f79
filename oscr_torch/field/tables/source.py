"""How the user's files are to be read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pyproj import CRS

from oscr_torch.errors import OscrError, require_choice
from oscr_torch.field.tables.account import Account
from oscr_torch.field.tables.reading import Columns, read_table
from oscr_torch.field.tables.table import Table


@dataclass(frozen=True)
class Reader:
    """What all readers share: the user's hints, and the account that they write to."""

    mapped: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each kind of file, the user's own column names."""
    date_order: str | None = None
    crs: CRS | None = None
    """Of columns called x and y."""
    account: Account = field(default_factory=Account)

    def columns(
        self, kind: str, required: Mapping[str, Sequence[str]], optional: Mapping[str, Sequence[str]]
    ) -> Columns:
        own = {name: str(header) for name, header in self.mapped.get(kind, {}).items()}
        for name in own:
            require_choice(f"columns.{kind}: column", name, [*required, *optional])
        return Columns(required, optional, own, f"columns.{kind}")

    def table(self, path: Path, columns: Columns) -> Table:
        """Its notes go straight to the account's warnings."""
        table = read_table(path, columns)
        if not len(table):
            raise OscrError(f"{table.source} has a header but no rows. Check that it is the right file.")
        return table.noting(self.account.warnings)

    def files(self, given: Path | Sequence[Path], suffixes: Collection[str]) -> list[Path]:
        """Files as given, and those of the right kinds in any folders."""
        found = []
        for path in [given] if isinstance(given, Path) else given:
            if not path.is_dir():
                found.append(path)
                continue
            visible = sorted(
                file for file in path.rglob("*") if file.is_file() and not file.name.startswith((".", "~$"))
            )
            wanted = [file for file in visible if file.suffix.lower() in suffixes]
            if not wanted:
                raise OscrError(f"{path} holds no {', '.join(suffixes)} file. Check the path.")
            stems = {file.with_suffix("") for file in wanted}
            if others := [file.name for file in visible if file.with_suffix("") not in stems]:
                self.account.warnings.append(
                    f"{path}: {len(others)} files of other kinds were not read, such as {others[0]}."
                )
            found += wanted
        return found
