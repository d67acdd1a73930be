"""What every offline command answers: one struct, which prints, draws and gives its JSON."""

import json
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, ClassVar, TypeVar

import msgspec

from lastlook.text.files import StrPath, atomic_write
from lastlook_precompute.pages.page import Block, render_article, render_page, render_text


class Result:
    """A result says what it has to say once, in `blocks`, for the terminal and the page alike."""

    __slots__ = ()
    json_keys: ClassVar[tuple[str, ...]] = ()

    @property
    def title(self) -> str:
        raise NotImplementedError

    def blocks(self, is_page: bool) -> Iterable[Block]:
        """Paragraphs and tables. Figures are slow to draw, so only a page has them."""
        raise NotImplementedError

    def as_dict(self) -> dict[str, Any]:
        """What the command prints with --json: by default, the attributes in `json_keys`."""
        figures = {key: getattr(self, key) for key in self.json_keys}
        return msgspec.json.decode(msgspec.json.encode(figures), type=dict)

    @property
    def html(self) -> str:
        """A page that needs no other file."""
        return render_page(self.title, self.blocks(is_page=True)).decode()

    def printed(self, as_json: bool) -> str:
        """What the command prints."""
        return json.dumps(self.as_dict(), allow_nan=False) if as_json else repr(self)

    def __repr__(self) -> str:
        return render_text(self.title, self.blocks(is_page=False))

    def _repr_html_(self) -> str:
        return render_article(self.title, self.blocks(is_page=True))


R = TypeVar("R", bound=Result)


def with_page(out: StrPath | None, work: Callable[[], R]) -> R:
    """Do the work, and write its page to any `out`. A page that cannot be opened costs no work."""
    with nullcontext() if out is None else atomic_write(out) as file:
        result = work()
        if file:
            file.write(result.html.encode())
    return result


def save_with_page(
    result: Result, page: StrPath | None, out: StrPath | None, content: Callable[[], bytes]
) -> None:
    """Write whichever files are named. If one cannot be written, the other stays as it was."""
    with nullcontext() if out is None else atomic_write(out) as file:
        if file:
            file.write(content())
        with_page(page, lambda: result)
