"""Printing a config's keys as TOML, with comments for the person who will edit the file."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from lastlook.text.tabular import text_table

KeyPath = tuple[str, ...]
_WIDTH = 100


class Comment(NamedTuple):
    above: Sequence[str] = ()  # paragraphs
    beside: str = ""
    items: Sequence[str] = ()  # for a list: its items each get a line, with one of these beside


def to_toml(
    keys: Mapping[str, Any], comments: Mapping[KeyPath, Comment | str] | None = None
) -> str:
    """`comments` are by path, such as ("ladder", "sizes"). The empty path heads the file.

    A plain text stands beside its key or section if it is short, and otherwise above it.
    """
    comments = comments or {}
    lines = [*_commented([""], comments.get((), "")), *_section(keys, (), comments)]
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines))
    return text.strip("\n") + "\n"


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
    keys: Mapping[str, Any], path: KeyPath, comments: Mapping[KeyPath, Comment | str]
) -> Iterator[str]:
    sections = {key: value for key, value in keys.items() if isinstance(value, Mapping)}
    values = {key: v for key, v in keys.items() if key not in sections and v is not None}
    if path and (values or not sections or path in comments):
        yield ""
        yield from _commented([f"[{'.'.join(map(_key, path))}]"], comments.get(path, ""))
    for key, value in values.items():
        comment = comments.get((*path, key), "")
        first, *others = _value(value, comment.items if isinstance(comment, Comment) else ())
        lines = _commented([f"{_key(key)} = {first}", *others], comment)
        yield from ["", *lines] if len(lines) > 1 else lines
    for key, section in sections.items():
        yield from _section(section, (*path, key), comments)


def _value(value: Any, item_comments: Sequence[str]) -> list[str]:
    """A value's lines. A list of lists gets a line for each row, with its columns aligned."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        cells = [[literal(cell) for cell in row] for row in value]
        items = [f"[{', '.join(row)}]," for row in cells]
    elif item_comments:
        items = [f"{literal(item)}," for item in value]
    else:
        return [literal(value)]
    rows = zip_longest(items, (f"# {comment}" for comment in item_comments))
    return ["[", *text_table(list(rows), indent="    ", left_columns=2).splitlines(), "]"]


def _commented(lines: list[str], comment: Comment | str) -> list[str]:
    if isinstance(comment, str):
        fits = lines[0] and len(f"{lines[0]}  # {comment}") <= _WIDTH and comment.isprintable()
        comment = Comment(beside=comment) if fits else Comment(above=[comment])
    first = f"{lines[0]}  # {comment.beside}" if comment.beside else lines[0]
    return [*_comment_lines("\n".join(comment.above)), first, *lines[1:]]


def _comment_lines(comment: str) -> Iterator[str]:
    for line in comment.splitlines():
        line = "".join(letter if letter.isprintable() else " " for letter in line)
        yield from textwrap.wrap(line, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else literal(key)
