"""Printing a config's keys as TOML, with comments for the person who will edit the file."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lastlook.tabular import text_table

KeyPath = tuple[str, ...]
_WIDTH = 100


def to_toml(keys: Mapping[str, Any], comments: Mapping[KeyPath, str] | None = None) -> str:
    """`comments` are by path, such as ("ladder", "sizes"). The empty path heads the file.

    A short comment follows its key or section on the same line, and a longer one stands above it.
    """
    comments = comments or {}
    lines = [*_comment_lines(comments.get((), "")), *_section(keys, (), comments)]
    return "\n".join(lines).strip("\n") + "\n"


def literal(value: object) -> str:
    """One value in TOML's syntax. A mapping becomes an inline table."""
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {literal(each)}' for key, each in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _section(
    keys: Mapping[str, Any], path: KeyPath, comments: Mapping[KeyPath, str]
) -> Iterator[str]:
    sections = {key: value for key, value in keys.items() if isinstance(value, Mapping)}
    values = {key: v for key, v in keys.items() if key not in sections and v is not None}
    if path and (values or not sections or path in comments):
        yield ""
        yield from _commented(f"[{'.'.join(map(_key, path))}]", comments.get(path, ""))
    for key, value in values.items():
        yield from _commented(f"{_key(key)} = {_value(value)}", comments.get((*path, key), ""))
    for key, section in sections.items():
        yield from _section(section, (*path, key), comments)


def _value(value: Any) -> str:
    """A list of lists gets a line for each row, with its columns aligned."""
    if not (isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)):
        return literal(value)
    cells = [[literal(cell) for cell in row] for row in value]
    rows = text_table(cells, gap=", ", left_columns=0).splitlines()
    return "[\n" + "".join(f"    [{row}],\n" for row in rows) + "]"


def _commented(line: str, comment: str) -> list[str]:
    beside = f"{line}  # {comment}"
    if comment and len(beside) <= _WIDTH and beside.isprintable():
        return [beside]
    return [*_comment_lines(comment), line]


def _comment_lines(comment: str) -> Iterator[str]:
    for line in comment.splitlines():
        line = "".join(letter if letter.isprintable() else " " for letter in line)
        yield from textwrap.wrap(line, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else literal(key)
