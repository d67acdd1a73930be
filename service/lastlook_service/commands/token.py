import fcntl
import json
import os
import re
import secrets
from codecs import BOM_UTF16_BE
from contextlib import suppress
from pathlib import Path

import click

from lastlook.errors import LastlookError
from lastlook.text.files import owner_only


@click.command("token")
@click.argument("name")
@click.option(
    "--scope",
    type=click.Choice(["monitor", "read", "trade", "admin"]),
    required=True,
    help="monitor: metrics and the list of models. read: all that writes nothing. "
    "trade: also trades and adjustments. admin: also controls.",
)
@click.option(
    "--tokens",
    "path",
    metavar="FILE",
    type=click.Path(path_type=Path),
    required=True,
    help="The file for `serve --tokens`. It is made if it is missing.",
)
def command(name: str, scope: str, path: Path) -> None:
    """Make a token, add its entry to a file of tokens, and print the token.

    The file holds only a digest, so the token cannot be shown again.
    """
    from lastlook_service.http.tokens import digest, parse_tokens, read_file

    secret = secrets.token_hex(32)
    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
    entry = f'[tokens.{key}]\nsha256 = "{digest(secret.encode())}"\nscope = "{scope}"\n'
    parse_tokens(entry.encode(errors="surrogateescape"), path)  # before any file is made
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Appending keeps the file's owner and mode, so a server that could read it still can.
        with open(path, "ab", opener=owner_only) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            old = read_file(path)
            names = []
            with suppress(LastlookError):  # it may be empty; any other fault is met again below
                names = [token.name for token in parse_tokens(old, path).values()]
            if name in names:
                raise LastlookError(
                    f"{path} already has a token named {name!r}. To rotate it, add one under a "
                    "new name, move its callers to that one, and then delete the old entry."
                )
            added = _encoded_like(old, f"\n{entry}" if old else entry)
            parse_tokens(old + added, path)
            _append_whole(file.fileno(), added, len(old))
    except OSError as error:
        raise LastlookError(
            f"cannot write {path}: {error.strerror}. Give a file that is writable and has room."
        ) from None
    click.echo(secret)


def _encoded_like(old: bytes, text: str) -> bytes:
    encoding = "utf-16-be" if old.startswith(BOM_UTF16_BE) else json.detect_encoding(old)
    return text.encode(encoding).removeprefix("".encode(encoding))  # no second byte order mark


def _append_whole(descriptor: int, added: bytes, size: int) -> None:
    try:
        while added:
            added = added[os.write(descriptor, added) :]
        os.fsync(descriptor)
    except OSError:
        os.ftruncate(descriptor, size)
        raise
