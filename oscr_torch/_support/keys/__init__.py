"""Declaring keys. A key is one field of a frozen dataclass, with its type, default, help and limits:

    @dataclass(frozen=True)
    class SamplingKeys(Keys):
        draws: int = key(250, "The draws of each chain.", low=20, high=1e6)

Its check, its line in `--help`, its place in Hydra's config and its argument in Python all follow from that field.
`--help` reads the declarations, so a module that holds one imports neither PyTorch nor pandas.
"""

from oscr_torch._support.keys.checking import Key
from oscr_torch._support.keys.declaration import Keys, key, keys_of, parts_of, same_as
from oscr_torch._support.keys.value_types import Number, PathOrObject

__all__ = ["Key", "Keys", "Number", "PathOrObject", "key", "keys_of", "parts_of", "same_as"]
