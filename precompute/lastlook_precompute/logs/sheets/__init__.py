"""A log, however it is stored, as tables of cells."""

from collections.abc import Callable, Iterator, Sequence

from lastlook.errors import LogError
from lastlook_precompute.logs.options import Log
from lastlook_precompute.logs.sheets import files, frames, text
from lastlook_precompute.logs.sheets.partitions import add_partitions
from lastlook_precompute.logs.sheets.sheet import Sheet


def name_of(log: Log, kind: str) -> str:
    if (paths := files.paths_of(log)) is None:
        return f"the {kind} frame"
    if not paths:
        raise LogError(f"the list of {kind} is empty. Name a file or a folder.")
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if paths[1:] else "")


def open_sheets(
    log: Log, kind: str, count_names: Callable[[Sequence[str]], int], passed_over: list[str]
) -> Iterator[Sheet]:
    """Each sheet stays open until the next is asked for.

    The names of files that hold no log, such as a README, are added to `passed_over`.
    `count_names` says how many of a line's cells are names of wanted columns.
    """
    if files.paths_of(log) is None:
        yield frames.FrameSheet(name_of(log, kind), log)
        return
    for file in files.open_files(log, passed_over):
        try:
            yield add_partitions(frames.read_stored(file) or text.TextSheet(file, count_names))
        except text.NoTableError:
            # A CSV file that cannot be understood may be a day of the log, and is not a note.
            if not file.is_one_of_many or not (file.is_blank or file.may_be_a_note):
                raise
            passed_over.append(file.name)
