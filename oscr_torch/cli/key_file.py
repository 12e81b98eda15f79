"""`config=FILE`: a command's keys from a YAML file, such as the config.yaml of an earlier run."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from oscr_torch.cli.escaping import escaped_key
from oscr_torch.cli.keys import Keys
from oscr_torch.errors import OscrError
from oscr_torch.presets import CONF


def _flat(content: dict, keys: Keys, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted key. A dict that is the value of one key stays whole."""
    for name, value in content.items():
        if isinstance(value, dict) and keys.is_section(f"{prefix}{name}"):
            yield from _flat(value, keys, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _with_escaped_keys(value: Any) -> Any:
    """As the command line has them, so that it can change one of them."""
    if not isinstance(value, dict):
        return value
    return {escaped_key(key) if isinstance(key, str) else key: _with_escaped_keys(own) for key, own in value.items()}


def _read(path: Path) -> dict:
    try:
        data = path.read_bytes()
        # Windows PowerShell's > writes UTF-16.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        content = OmegaConf.to_container(OmegaConf.create(text)) if isinstance(yaml.safe_load(text), dict) else None
    except OSError as error:
        raise OscrError(f"config={path} cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise OscrError(f"{path} is not in UTF-8. Save it again with that encoding.") from error
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        mark = getattr(error, "problem_mark", None)
        raise OscrError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {getattr(error, 'problem', error)}. Write each key once, as "
            "`key: value`, with single quotes around paths and formulas."
        ) from error
    if not isinstance(content, dict):
        raise OscrError(f"{path} holds no keys. Write them one to a line, like `model: open`.")
    return content


@dataclass(frozen=True)
class KeyFile:
    values: dict[str, Any]
    """By dotted key."""
    presets: list[str]
    """Like scenario=right_whale."""

    @classmethod
    def read(cls, path: str, keys: Keys, typed: Collection[str]) -> "KeyFile":
        """What is `typed` on the command line takes the place of the file's."""
        values, presets = {}, []
        for key, value in _flat(_read(Path(path).expanduser()), keys):
            if any(key == own or key.startswith(f"{own}.") for own in typed):
                continue
            if isinstance(value, str) and (CONF / key).is_dir():
                presets.append(f"{key}={value}")
                continue
            try:
                keys.prefix(key)
            except OscrError as error:
                raise OscrError(f"{path}: {error}") from None
            # A command names its own folder within the default one, which is what its config.yaml then has.
            if not (key == "out" and Path(str(value)) == Path(keys.default("out"))):
                values[key] = value
        return cls(values, presets)

    def as_config(self) -> dict[str, Any]:
        config: dict[str, Any] = {}
        for key, value in self.values.items():
            *parents, name = escaped_key(key).split(".")
            section = config
            for parent in parents:
                section[parent] = section.get(parent) or {}
                section = section[parent]
            section[name] = _with_escaped_keys(value)
        return config
