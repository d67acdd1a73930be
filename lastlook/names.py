"""Clients' names, which reach us from several systems and from people's keyboards."""

import unicodedata

EVERYONE_ELSE = "*"  # in a clients file, the row that places all the clients who have none


def as_seen(name: str) -> str:
    """One spelling for all the names that print alike, as with a no-break or zero-width space."""
    if not (name.isascii() and name.isprintable()):
        letters = unicodedata.normalize("NFKC", name)
        name = "".join(each for each in letters if unicodedata.category(each) != "Cf")
    return " ".join(name.split())
