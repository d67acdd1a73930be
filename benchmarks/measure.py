"""What the benchmarks share: timing, and printing a result beside its baseline."""

import timeit


def heading(text):
    print(f"\n{text}", flush=True)


def row(work, measured, baseline="", ratio="", goal=""):
    print(f"  {work:<44}{measured:>16}  {baseline:<34}{ratio:>8}  {goal}".rstrip(), flush=True)


def best_of_rounds(*calls, rounds=15):
    """Seconds for each call. They take turns, so that a slow spell of the machine hits them all."""
    timers = [timeit.Timer(call) for call in calls]
    numbers = [max(timer.autorange()[0] // 4, 1) for timer in timers]
    batches = list(zip(timers, numbers, strict=True))
    taken = [[timer.timeit(number) / number for timer, number in batches] for _ in range(rounds)]
    return [min(seconds) for seconds in zip(*taken, strict=True)]


def show(work, measured, label, baseline, unit, goal=""):
    ratio = f"{measured / baseline:.2f}×"
    row(work, f"{measured:,.0f}{unit}", f"{label}: {baseline:,.0f}{unit}", ratio, goal)
