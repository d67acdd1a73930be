"""Ticks whose law is known."""

from dataclasses import replace

import numpy as np

from lastlook_precompute.logs import Ticks

SECOND_NS = 10**9


def ticks_of(moves_bp, step_s):
    time_ns = np.arange(len(moves_bp)) * round(step_s * SECOND_NS)
    return Ticks(time_ns, 1.25 * np.exp(1e-4 * np.cumsum(moves_bp)))


def gaussian_ticks(hours, volatility_bp=100, step_s=0.5, seed=0):
    """A random walk. `volatility_bp` is one number, or one for each equal part of the time."""
    count = round(hours * 3600 / step_s)
    each_bp = np.repeat(volatility_bp, count // np.size(volatility_bp))
    shocks = np.random.default_rng(seed).standard_normal(count)
    return ticks_of(each_bp * (step_s / 86_400) ** 0.5 * shocks, step_s)


def jumpy_ticks(hours, seed=0):
    """Like a real pair: still for four half-seconds in five, and with fat tails."""
    random, count = np.random.default_rng(seed), round(hours * 7200)
    return ticks_of(0.08 * random.standard_t(3, count) * (random.random(count) < 0.2), 0.5)


def with_spreads(ticks, spreads_bp):
    """`spreads_bp` is one number, or one for each equal part of the time."""
    each_bp = np.repeat(np.float32(spreads_bp), ticks.mid.size // np.size(spreads_bp))
    return replace(ticks, spread_bp=each_bp)
