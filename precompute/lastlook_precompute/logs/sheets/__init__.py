"""A log, however it is stored, as tables of cells."""

from collections.abc import Generator

import polars as pl

from lastlook_precompute.logs.options import Flags, Log
from lastlook_precompute.logs.sheets.files import name_of, open_files, paths_of
from lastlook_precompute.logs.sheets.frames import FrameSheet
from lastlook_precompute.logs.sheets.sheet import Sheet
from lastlook_precompute.logs.sheets.text import NameCounter, NoTableError, TextSheet


def open_sheets(
    log: Log, flags: Flags, count_names: NameCounter, passed_over: list[str]
) -> Generator[Sheet]:
    """Each sheet stays open until the next is asked for. Notes are added to `passed_over`."""
    if (paths := paths_of(log)) is None:
        yield FrameSheet(name_of(log, flags.kind), log)
        return
    for file in open_files(paths, passed_over):
        if file.head.startswith((b"PAR1", b"ARROW1")):
            scan = pl.scan_parquet if file.head.startswith(b"PAR1") else pl.scan_ipc
            yield FrameSheet(file.name, scan(file.read()), file.is_one_of_many)
            continue
        try:
            yield TextSheet(file, flags.options.encoding, count_names)
        except NoTableError:
            file.stream.close()
            # A CSV file that cannot be understood may be a day of the log, and is not a note.
            is_a_note = not file.head.strip() or file.name.lower().endswith((".txt", ".log"))
            if not (is_a_note and file.is_one_of_many):
                raise
            passed_over.append(file.name)
