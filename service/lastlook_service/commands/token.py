import json
import re
import secrets
from pathlib import Path

import click

from lastlook.errors import LastlookError
from lastlook.text.files import atomic_write


@click.command("token")
@click.argument("name")
@click.option(
    "--scope",
    type=click.Choice(["read", "trade", "admin"]),
    required=True,
    help="read: all that writes nothing. trade: also trades and adjustments. admin: also controls.",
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
    from lastlook_service.http.tokens import digest, parse_tokens, read_text

    text = read_text(path).rstrip() if path.exists() else ""
    if text and name in (token.name for token in parse_tokens(text, path).values()):
        raise LastlookError(
            f"{path} already has a token named {name!r}. To rotate it, add one under a new name, "
            "move its callers to that one, and then delete the old entry."
        )
    secret = secrets.token_hex(32)
    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
    text += f'\n\n[tokens.{key}]\nsha256 = "{digest(secret.encode())}"\nscope = "{scope}"\n'
    parse_tokens(text, path)
    mode = path.stat().st_mode if path.exists() else None
    with atomic_write(path.resolve()) as file:
        file.write(text.lstrip().encode())
        if mode is not None:
            Path(file.name).chmod(mode)
    click.echo(secret)
