"""Any text, carried through Hydra's grammar. It allows few characters outside quotes, and no quotes in a key."""

import re
from typing import Any

_PLAIN = re.compile(r"[A-Za-z0-9_/\-+.$%*@?|: \t]")
_CODE = re.compile(r"_U([0-9A-F]{1,6})U_")
_HYDRAS_OWN = re.compile(r"\$\{[^}]*\}|\\[\\()\[\]{}:=, \t]?")
"""An interpolation, or an escape."""
_QUOTED = re.compile(r"""\s*('(\\.|[^'\\])*'|"(\\.|[^"\\])*")\s*(?=[,\]}]|$)""")
_QUOTED_KEY = re.compile(r"""('[^']*'|"[^"]*")\s*(?=:)""")


def _code(character: str) -> str:
    return f"_U{ord(character):X}U_"


def escaped_key(key: str) -> str:
    return re.sub(r"[^A-Za-z0-9_./@-]", lambda found: _code(found[0]), key)


def _item(value: str, start: int, ends: str) -> tuple[str, int]:
    """The name or number that begins at `start`, made safe, and where it stops. Brackets within it are part of it."""
    if ":" in ends and (key := _QUOTED_KEY.match(value, start)):
        return escaped_key(key[1][1:-1]), key.end()
    if quoted := _QUOTED.match(value, start):
        return quoted[0], quoted.end()
    text, depth, place = "", 0, start
    while place < len(value) and (depth or value[place] not in ends):
        own = _HYDRAS_OWN.match(value, place)
        part = own[0] if own else value[place]
        depth = max(depth + (part in "([{") - (part in ")]}"), 0)
        text += part if own or _PLAIN.match(part) else _code(part)
        place += len(part)
    return text, place


def escaped_value(value: str, *, of_names: bool = False) -> str:
    """With its lists and dicts kept as such. In a list `of_names`, 007 is no number."""
    text, place, opened = "", 0, []
    while place < len(value):
        character = value[place]
        if character in "[]{},: ":
            if character in "[{":
                opened.append(character)
            elif character in "]}":
                opened = opened[:-1]
            text, place = text + character, place + 1
            continue
        is_key = opened[-1:] == ["{"] and text.rstrip()[-1] in "{,"
        item, place = _item(value, place, ",]}" + ":" * is_key)
        text += f"'{item.strip()}'" if of_names and re.fullmatch(r"[\w.+-]+ *", item) else item
    return text


def restored(content: Any) -> Any:
    """Undo the escapes, in all keys and values."""
    if isinstance(content, dict):
        return {restored(key): restored(value) for key, value in content.items()}
    if isinstance(content, list):
        return [restored(value) for value in content]
    return _CODE.sub(lambda found: chr(int(found[1], 16)), content) if isinstance(content, str) else content
