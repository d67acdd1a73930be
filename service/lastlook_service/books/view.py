"""A book as its policy sees it, for a quote and for a decision alike."""

from array import array
from datetime import datetime
from hashlib import blake2b

from lastlook.errors import RequestError
from lastlook.exposure import Position
from lastlook.inputs import MAX_LIMITS, ClientTerms
from lastlook.policy import Policy
from lastlook_service.books.arms import Turn
from lastlook_service.books.controls import widened
from lastlook_service.books.holdings import Holdings, roster_of
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.state import DeskState


class View:
    """It reads the state as it stands, so use it before the next `await`."""

    __slots__ = (
        *("book", "effects", "head", "held", "holdings", "main", "policy", "scores"),
        *("state", "time", "turn"),
    )

    def __init__(
        self, state: DeskState, book: str, main: Policy, now: datetime, turn: Turn
    ) -> None:
        self.state, self.book, self.main, self.turn = state, book, main, turn
        self.policy = policy = turn.variant or main
        self.head = head = state.head(book)
        self.time = now if now > head.time else head.time  # a book's time never runs backwards
        self.scores = state.scores[book]
        self.effects = state.controls.effects(book, now)
        self.holdings: Holdings | None = None
        self.held: float | Position = head.inventory
        if risk := policy.shared_risk:
            self.holdings = state.holdings(roster_of(policy))
            self.held = risk.position_of_checked(self.holdings.exposure)

    def terms(self, client: str, tier: str | None, markup_bp: float) -> ClientTerms:
        """The caller's `tier` counts before the table's."""
        turn, given = self.turn, tier
        if tier is None or tier in turn.spare_tiers:
            tier = self.policy.tier_of(client)
        if turn.other_tier:
            halted, widen_bp, _ = self.controls_on(client, tier, given)
        else:
            halted, widen_bp = self.effects[tier, client]
        score = self.scores[client].at(self.time, self.policy, tier)
        scale = turn.scales.get(tier, 1.0)
        return ClientTerms(tier, score, widened(markup_bp, widen_bp), halted, scale)

    def controls_on(
        self, client: str, tier: str | None, given: str | None
    ) -> tuple[bool, float, str | None]:
        """`halted` and `widen_bp`, and the client's tier in the other arm if that adds to them."""
        halted, widen_bp = self.effects[tier, client]
        if self.turn.other_tier and self.state.controls.by_target:
            other = self.turn.other_tier(client, given)
            also_halted, also_bp = self.effects[other, client]
            if also_halted > halted or also_bp > widen_bp:
                return halted or also_halted, max(widen_bp, also_bp), other
        return halted, widen_bp, None

    def next_switch(self) -> datetime:
        """When a control next starts or ends, or a trial's slot ends."""
        return min(self.state.controls.next_edge, self.turn.slot.end)

    def token(self) -> str:
        """Differs whenever the table, position, a stored score, a control or the slot does."""
        controls = f"{self.state.head(CONTROLS_BOOK).hash[:12]}-{self.state.controls.edges_passed}"
        token = f"{self.policy.version}-{self.head.hash[:12]}-{controls}{self.turn.token}"
        if self.holdings is None:
            return token
        exposure = array("d", self.holdings.exposure.values())
        return f"{token}-{blake2b(exposure, digest_size=6).hexdigest()}"

    def reworded(self, error: RequestError) -> RequestError:
        """The policy may complain of the position, which a book's caller never sent."""
        if error.field != "inventory":
            return error
        return RequestError(
            "inventory",
            f"the book holds {self.head.inventory:.10g} millions, over {MAX_LIMITS:,} times "
            f"{self.policy.name}'s limit of {self.policy.table.config.inventory_limit:g}. If its "
            "journal has a quantity in units, post an adjustment that takes it back, and then one "
            "in millions",
        )


def books_behind(book: str, policy: Policy | None) -> frozenset[str]:
    """The books whose entries move this one's prices, with that of the controls."""
    if policy and policy.shared_risk:
        return roster_of(policy).moved_by
    return frozenset((book, CONTROLS_BOOK))
