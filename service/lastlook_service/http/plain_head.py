"""Where there is a C compiler, plain_head.pyx takes this file's place."""

from lastlook_service.http.framing import Head


def read_plain_head(data: bytes, at: int) -> Head | None:
    """None leaves the head to `HeadReader`, which is faster than a loop in Python would be."""
    return None
