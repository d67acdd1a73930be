"""A variant is a second table of a pair, which a trial can set against the main one."""

import re

from lastlook.errors import ConfigError

MAIN, OUTSIDE = "main", "outside"  # the arms of a trial that are no variant
_NO_NAME = ("none", "null", "na", "nan", "0n")  # in a log, these read as an empty cell


def check_variant_name(name: object) -> None:
    """The name goes into a file's name, and into the `arm` of answers and logs."""
    if not (isinstance(name, str) and re.fullmatch(r"[^\W_][\w.-]{0,39}", name)):
        problem = "Use up to 40 letters, digits, dots, - and _, with a letter or digit first"
    elif name.lower() in (MAIN, OUTSIDE, *_NO_NAME):
        problem = "That word has a meaning of its own in a trial's logs. Use another"
    else:
        return
    raise ConfigError(f'a variant cannot be named {name!r:.60}. {problem}, such as "new".')
