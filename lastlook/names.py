"""Clients' names, which reach us from several systems and from people's keyboards."""

import unicodedata

UNTIERED = "untiered"  # in logs, the tier of a time without tiers beside times with them
EVERYONE_ELSE = "*"  # in a clients file, the row that places all the clients who have none


def as_seen(name: str) -> str:
    """One spelling for all the names that print alike, as with a no-break or zero-width space."""
    if not (name.isascii() and name.isprintable()):
        letters = unicodedata.normalize("NFKC", name)
        unseen = ("Cf", "Cc")  # format and control characters
        name = "".join(x for x in letters if x.isspace() or unicodedata.category(x) not in unseen)
    return " ".join(name.split())
