"""What the benchmarks share: timing, and printing a result beside its baseline."""

import statistics
import timeit


class Median(float):
    """The median of a figure over some rounds, which it keeps."""

    def __new__(cls, rounds):
        median = super().__new__(cls, statistics.median(rounds := list(rounds)))
        median.rounds = rounds
        return median


def heading(text):
    print(f"\n{text}", flush=True)


def row(work, measured, baseline="", ratio="", goal=""):
    print(f"  {work:<44}{measured:>16}  {baseline:<34}{ratio:>20}  {goal}".rstrip(), flush=True)


def median_of_rounds(*calls, rounds=15):
    """Seconds for each call. They take turns, so that a slow spell of the machine hits them all."""
    timers = [timeit.Timer(call) for call in calls]
    numbers = [max(timer.autorange()[0] // 4, 1) for timer in timers]
    batches = list(zip(timers, numbers, strict=True))
    taken = [[timer.timeit(number) / number for timer, number in batches] for _ in range(rounds)]
    return [Median(seconds) for seconds in zip(*taken, strict=True)]


def times(measured, baseline):
    """Their ratio, as text. For two medians, it is the median of each round's, with its range."""
    if not (isinstance(measured, Median) and isinstance(baseline, Median)):
        return f"{_short(measured / baseline)}×"
    each = Median(a / b for a, b in zip(measured.rounds, baseline.rounds, strict=True))
    return f"{_short(each)}× ({_short(min(each.rounds))} to {_short(max(each.rounds))})"


def show(work, measured, label, baseline, unit, goal=""):
    beside = f"{label}: {baseline:,.0f}{unit}"
    row(work, f"{measured:,.0f}{unit}", beside, times(measured, baseline), goal)


def _short(ratio):
    return f"{ratio:.{2 if ratio < 3 else 1 if ratio < 20 else 0}f}"
