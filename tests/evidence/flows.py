"""Frames of requests made straight from arrays, with no log to read."""

import numpy as np

from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import Requests


def ns(seconds):
    return np.rint(np.asarray(seconds) * 1e9).astype(np.int64)


def flow_of(mids, time_ns, sign=1, wait_ns=0, rung=0, offset_bp=0.4, sizes=(1, 2, 5, 10, 20)):
    """The columns may be in any order of time, and one value stands for a whole column."""
    columns = np.broadcast_arrays(time_ns, sign, wait_ns, rung, offset_bp)
    time_ns, sign, wait_ns, rung, offset_bp = (
        c[np.argsort(time_ns, kind="stable")] for c in columns
    )
    size, side, yes = np.take(sizes, rung), (sign < 0).astype(np.int8), np.ones(len(sign), bool)
    requests = Requests(time_ns, time_ns - wait_ns, side, size, mids.at(time_ns), yes, None)
    return QuotedFlow(requests, mids, [], list(sizes), 0 * rung, rung, offset_bp, yes)
