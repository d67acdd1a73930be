"""Tiers side by side, how quotes follow the market, the hedge, and what hedging earns."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.ticker import NullLocator

from lastlook.errors import SolveError
from lastlook.policy import Policy
from lastlook.tables.table import BID, Floats, Table, inventory_at
from lastlook_precompute.figures.captions import BP, course
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Block, Plate, amount, quantity
from lastlook_precompute.pages.style import BLUE, GREY, label_sizes, legend_above, panels, to_png
from lastlook_precompute.solver.methods.solution import FLAT

_MOST_TICKS = 8
_MID_TICKS = 100_000  # any would do, since offsets are not rounded
_WIDEST = 5  # times the market's usual spread


def ladders(tiers: Sequence[Study]) -> Iterator[Block]:
    """Each tier's spreads and tolerances by size, as a figure and then as numbers."""
    sizes = np.array(tiers[0].config.ladder.sizes)
    flat = [_flat_ladder(tier) for tier in tiers]
    with panels(1 + any(tier.desk.rejects for tier in tiers)) as (figure, all_axes):
        for row, (axes, name) in enumerate(zip(all_axes, ("spread", "tolerance"), strict=False)):
            for tier, ladder in zip(tiers, flat, strict=True):
                tier.draw(axes, sizes, ladder[row], "o")
            axes.set(ylabel=f"{name} (bp)", xscale="log", ylim=(0, None))
            axes.set_xticks(sizes[:: -(sizes.size // -_MOST_TICKS)])
            label_sizes(axes.xaxis, "size")
            axes.xaxis.set_minor_locator(NullLocator())
        legend_above(figure, all_axes[0])
    yield Plate(
        "Each tier's ladder",
        "With no inventory, and each tier at its stationary score. Firm quotes have no tolerance. "
        "The table gives the spread in bp, and the tolerance in brackets.",
        to_png(figure),
    )
    cells = (
        [f"{spread:.3f}" + (f" ({most:.3f})" if most > -1 else "") for spread, most in ladder.T]
        for ladder in flat
    )
    yield [
        ["size", *(tier.name for tier in tiers)],
        *zip(map(quantity, sizes), *cells, strict=True),
    ]


def _flat_ladder(tier: Study) -> Floats:
    """Spreads, then tolerances or NaN, by size."""
    offset_bp, tolerance_bp, _ = (values[:, BID, 0, 0] for values in tier.controls_at_rest(FLAT))
    return np.array([2 * offset_bp, np.where(tier.desk.rejects, tolerance_bp, np.nan)])


def widening(tiers: Sequence[Study], table: Table) -> Plate:
    """The smallest size as `Policy` quotes it, with no inventory and at the stationary score."""
    policy, market, changes = Policy(table), tiers[0].model.market, []
    assert market
    market_bp = np.linspace(0, min(_WIDEST * market.spread_bp, market.halt_spread_bp), 201)
    with panels(1 + any(tier.desk.rejects for tier in tiers)) as (figure, (spreads, *tolerances)):
        for tier in tiers:
            state = _MID_TICKS * table.config.tick, 0, tier.summary.stationary_score
            quoted = policy.quote_many(*state, market_spread_bp=market_bp, tier=tier.tier)
            spread_bp = (quoted.bid_offset_bp + quoted.ask_offset_bp)[:, 0]
            tier.draw(spreads, market_bp, spread_bp)
            changes.append(f"the spread of {tier.subject} {course(spread_bp, BP)}")
            if tier.desk.rejects:
                tier.draw(tolerances[0], market_bp, tolerance_bp := quoted.bid_tolerance_bp[:, 0])
                changes[-1] += f", and its tolerance {course(tolerance_bp, BP)}"
        for axes, name in zip((spreads, *tolerances), ("spread", "tolerance"), strict=False):
            axes.axvline(market.spread_bp, color=GREY, ls="-.", lw=1, label="the usual spread")
            axes.set(xlabel="the market's spread (bp)", ylim=(0, None))
            axes.set_ylabel(f"{name} of the smallest size (bp)")
        legend_above(figure, spreads)
    caption = (
        f"As the market's spread goes from 0 to {market_bp[-1]:g} bp: {'; '.join(changes)}. "
        f"Nothing is quoted past {market.halt_spread_bp:g} bp. The rest of this page is at the "
        f"usual spread, {market.spread_bp:g} bp."
    )
    if power := market.volatility_power:
        caption += f" At twice the volatility, margins are also {2**power:.2f} times as wide."
    return Plate("Quotes against the market's spread", caption, to_png(figure))


def hedge(study: Study) -> Plate:
    solution, summary = study.exact, study.solved.summary
    band_steps, end = solution.hedge_band_steps, study.model.inventory_steps
    steps = np.union1d(study.steps, [band_steps])
    steps = steps[steps <= max(end / 2, 2 * band_steps, 1)]
    inventory, band = inventory_at(study.model, steps), summary.hedge_band or 0.0
    selling = solution.hedge_millions_per_minute(steps)
    with panels() as (figure, (axes,)):
        both = np.append(-inventory[:0:-1], inventory), np.append(selling[:0:-1], -selling)
        axes.plot(*both, color=BLUE, label="hedge rate")
        axes.axvspan(-band, band, color=GREY, alpha=0.15, lw=0, label="left to the clients")
        label_sizes(axes.xaxis, "inventory")
        label_sizes(axes.yaxis, "bought each minute")
        legend_above(figure, axes)
    caption = "Hedging costs more than it saves at every inventory, so the desk never hedges."
    if band_steps < end:
        caption = (
            f"A position of up to {quantity(band)}, long or short, is left to the clients. From "
            f"short to long {quantity(inventory[-1])}, what the desk buys each minute "
            f"{course(both[1], lambda rate: quantity(float(f'{rate:.3g}')))}. It hedges "
            f"{summary.hedged_share or 0:.1%} of its clients' volume."
        )
    return Plate("The hedge rate and its band", caption, to_png(figure))


def hedging_gain(own: Study) -> str:
    try:
        hedged = own.vary(horizon_days=None, terminal_penalty=0)
        ours, theirs = hedged.net_value, hedged.vary(hedging=None).net_value
    except SolveError as error:
        return f"What hedging earns is left out: {error}"
    share = f", so hedging adds {ours / theirs - 1:z.1%}" if theirs > 0 else ""
    return (
        f"In the long run the desk earns {amount(ours, 5)} bp·M a day. Solved anew without "
        f"hedging, to skew its quotes as best it can, it earns {amount(theirs, 5)}{share}."
    )
