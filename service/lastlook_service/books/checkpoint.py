"""The state as a store keeps it, so that a server need not read a whole journal to start.

A checkpoint's mark gives each book's sequence. Its index has the key of every entry up to there.
"""

from contextlib import suppress

import msgspec

from lastlook_service.books.controls import StandingControls, Target
from lastlook_service.books.journal import Control, hash_of, line_hash, seal
from lastlook_service.books.state import BookHead, DeskState, Score
from lastlook_service.books.stores.store import Checkpoint
from lastlook_service.books.trials import Trials


class _Content(msgspec.Struct):
    heads: dict[str, BookHead]
    scores: dict[str, dict[str, Score]]
    controls: list[Control]
    control_sequences: list[tuple[Target, int]]
    trials: dict[str, Trials]
    hash: str


def checkpoint_of(state: DeskState) -> Checkpoint:
    controls = [*state.controls], [*state.controls.sequences.items()]
    content = _Content(state.heads, {**state.scores}, *controls, state.controls.trials, "")
    return Checkpoint(_mark_of(state), seal(content, ""))


def state_in(checkpoint: Checkpoint) -> DeskState | None:
    """None if there is no checkpoint, or it is damaged."""
    if line_hash(checkpoint.content, "") == hash_of(checkpoint.content):
        with suppress(ValueError):
            content = msgspec.json.decode(checkpoint.content, type=_Content)
            state = DeskState(StandingControls(content.controls, content.control_sequences))
            state.heads, state.controls.trials = content.heads, content.trials
            for book, scores in content.scores.items():
                state.scores[book].update(scores)
            return state if _mark_of(state) == checkpoint.mark else None
    return None


def sequences_in(mark: bytes) -> dict[str, int]:
    with suppress(ValueError):
        return msgspec.json.decode(mark, type=dict[str, int])
    return {}


def _mark_of(state: DeskState) -> bytes:
    return msgspec.json.encode({book: head.sequence for book, head in sorted(state.heads.items())})
