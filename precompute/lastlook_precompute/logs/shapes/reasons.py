"""Why requests were rejected: the service's reasons, or a desk's own words."""

import re
from collections import Counter

import numpy as np

from lastlook_precompute.logs.layout.cells import NO_VALUE, translate
from lastlook_precompute.logs.layout.declared import mentions
from lastlook_precompute.logs.rows import Rows, some_of

SERVICE_REASONS = ("slippage", "size", "stale", "off_market", "inventory_limit", "halted")
MAX_OWN_REASONS = 20  # the rarer ones are pooled as "other"


def read_reasons(rows: Rows) -> None:
    """Recode the `reason` column as "", then the service's reasons, then the desk's commonest.

    The words that mean slippage go to `rows.names["slippage"]`.
    """
    rejected, written = ~rows.arrays["accepted"], rows.names["reason"]
    given = set(rows.words("reason")).difference(NO_VALUE)
    if "30" in given and all(map(str.isdecimal, given)):  # FIX's codes, under another header
        written = [translate(text, "fix_reason") for text in written]
    counts = np.bincount(rows.arrays["reason"][rejected], minlength=len(written))
    words, known = [_as_reason(text) for text in written], ["", *SERVICE_REASONS]
    own = Counter[str]()
    for word, count in zip(words, counts.tolist(), strict=True):
        if count and word not in known:
            own[word] += count
    reasons = known + [word for word, _ in own.most_common(MAX_OWN_REASONS)]
    if len(own) > MAX_OWN_REASONS:
        reasons[-1] = "other"
    codes = [reasons.index(word) if word in reasons else len(reasons) - 1 for word in words]
    rows.arrays["reason"] = np.array(codes, np.int8)[rows.arrays["reason"]] * rejected
    rows.names["reason"] = reasons
    for_slippage = [word for word in reasons if not word or mentions("about_price", word)]
    if not any(word in for_slippage for word, n in zip(words, counts, strict=True) if word and n):
        # A last look rejects mostly for the price, so unknown words are likely to mean that.
        for_slippage += [w for w in reasons[len(known) :] if not mentions("not_about_price", w)]
    rows.names["slippage"] = for_slippage
    if own:
        rows.warn(
            f"its reasons {some_of(own)} are not the service's. Only the rejections for "
            f"{some_of(for_slippage[1:])}, or with no reason, count as slippage."
        )


def _as_reason(text: str) -> str:
    """`Reason.OFF_MARKET` is `off_market`. A desk's own words stay as they are written."""
    word = re.sub(r"[ -]", "_", text.rpartition(".")[2].lower())
    return "" if text.lower() in NO_VALUE else word if word in SERVICE_REASONS else text
