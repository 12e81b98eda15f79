"""Counts in words."""


def counted(count: int, one: str, many: str | None = None) -> str:
    """Like "1 occasion" and "1,200 occasions". Give `many` where an s is not enough."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
