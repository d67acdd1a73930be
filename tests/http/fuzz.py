"""Coverage-guided fuzzing of the connection layer, in memory. It is not part of the suite.

pip install atheris; python -m tests.http.fuzz -max_total_time=600

Any bytes must get the same answers whole and in pieces, with no 500, exception or hang.
An input that fails is saved as crash-*; give that file as the argument to run it again.
"""

import asyncio
import inspect
import re
import sys
import tempfile
from pathlib import Path
from random import Random

import atheris

from lastlook_service.http import auth, cold, connections, front, parsing, problems
from tests.http.common import small_table
from tests.http.wire import SAMPLES, converse, front_of, interpreted, split
from tests.servers import write_tables

# What may differ between two runs. Which fault the parser names can depend on the split too.
INCIDENTAL = re.compile(
    rb"date: [^\r]*|HTTP/1.1 100 Continue\r\n\r\n|(?<=HTTP/1.1 400 Bad Request).*", re.DOTALL
)


async def check(service, kind, sent):
    random = Random(sent)
    whole = await converse(service, sent, kind=kind)
    pieces = await converse(service, *split(sent, random), window=random.randrange(2000), kind=kind)
    assert b"HTTP/1.1 500 Internal Server Error\r\n" not in whole
    if b"lastlook_requests_total" not in whole:
        assert INCIDENTAL.sub(b"", whole) == INCIDENTAL.sub(b"", pieces), (whole, pieces)


def instrument(module):
    for owner in (module, *filter(inspect.isclass, vars(module).values())):
        for function in filter(inspect.isfunction, vars(owner).values()):
            if function.__module__ == module.__name__:
                atheris.instrument_func(function)


def main():
    framing, _, connection = interpreted()
    for module in (framing, connection, auth, cold, connections, front, parsing, problems):
        instrument(module)
    with tempfile.TemporaryDirectory() as folder, asyncio.Runner() as runner:
        running = front_of(write_tables(Path(folder, "tables"), small_table()))
        service = runner.run(running.__aenter__())
        runner.get_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        faults = []
        (corpus := Path(folder, "corpus")).mkdir()
        for place, sample in enumerate(SAMPLES):
            (corpus / str(place)).write_bytes(sample + SAMPLES[place - 1])

        def test(sent):
            runner.run(check(service, connection.Connection, sent))
            assert not faults

        is_replay = any(not word.startswith("-") for word in sys.argv[1:])
        atheris.Setup(sys.argv if is_replay else [*sys.argv, str(corpus)], test)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
