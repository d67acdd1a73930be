"""The keys of marks, tiers and hedging, and the units of inventory."""

import pickle
import tomllib

import pytest

from lastlook import ConfigError, Policy, RequestError, solve
from lastlook.config.file import EXAMPLES, parse_config
from tests.models import MARKS, base_config, base_table, with_tiers

MARKED, DESK = ((EXAMPLES / f"{pair}.toml").read_text() for pair in ("GBPUSD", "USDCAD"))


def parse(text, old="", new=""):
    assert old in text
    return parse_config(tomllib.loads(text.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (MARKED, "0.88,", "-0.88,", "marks.weight = [[-0.88, "),
        (MARKED, "0.72,", "0.7,", "sums to 0.98 in row 2, not 1"),
        (MARKED, "0.4, 0.33,", "0.73,", "has 3 values in row 3 for 4 means"),
        (MARKED, "sd_bp = [0, ", "sd_bp = [", "marks.sd_bp = [0.1, 0.3, 0.9] has 3 values for 4"),
        (MARKED, "sd_bp = [0, 0.1", "sd_bp = [0, 0", "Only a price that did not move"),
        (MARKED, "mean_bp = [", "mean_bp = [" + "0, " * 13, "from 1 to 16 components"),
        (MARKED, "[10, 30, 90]", "[10, 90, 30]", "marks.volatility_bp = [10, 90, 30] must rise"),
        (MARKED, "volatility_bp = [10, 30, 90]", "", "is needed with 3 rows of weights"),
        (MARKED, "[ladder]", "[ladder]\ntoxicity_bp = 0.1", "toxicity_bp = 0.1 cannot stand"),
        (MARKED, "flow_decay = 0.1", "max_priced_score = 25", "score = 25 should be less than"),
        (DESK, "cost_bp = 0.1", "", "hedging.cost_bp is missing"),
        (DESK, "= 0.0144", "= 0", "hedging.temporary_impact_bp = 0 should be greater than"),
        (DESK, "max_reject_rate", "risk_aversion", "tiers.fast.risk_aversion = 0.1 is shared"),
        (DESK, "{ requests_per_day = [600", "{ sizes = [600", "tiers.bank.ladder.sizes = "),
        (DESK, "max_reject_rate", "max_rejects", "tiers.fast.max_rejects = 0.1 is not a known key"),
        (DESK, "[400, 160, ", "[", "tiers.fast.ladder.requests_per_day = [120, 60, 10] has 3"),
        (DESK, "0.35, 0.45", "0.35, 0.5", "tiers.fast.marks.weight = [0.35, 0.5, 0.2] sums to"),
        (DESK, "[tiers.bank]", '[tiers." "]', "use 1 to 64 bytes of printable text"),
        (DESK, "[hedging]", "".join(f"[tiers.t{n}]\n" for n in range(14)) + "[hedging]", "1 to 16"),
    ],
    ids=lambda value: value[:30],
)  # fmt: skip
def test_an_error_names_the_key_and_the_fix(text, old, new, message):
    with pytest.raises(ConfigError) as caught:
        parse(text, old, new)
    assert message in str(caught.value)


def test_a_tier_inherits_what_it_leaves_out_but_never_both_marks_and_toxicity():
    tiers = {"same": {}, "marked": {"marks": MARKS}, "toxic": {"ladder": {"toxicity_bp": 0.3}}}
    same, marked, toxic = parse_config(base_config().as_keys() | {"tiers": tiers}).tiers.values()
    assert same == base_config()
    assert marked == base_config(toxicity_bp=0, marks=MARKS)
    assert toxic == base_config(toxicity_bp=0.3)
    under_marks = parse_config(marked.as_keys() | {"tiers": tiers})
    assert [*under_marks.tiers.values()] == [marked, marked, toxic]
    assert parse_config(under_marks.as_keys()) == under_marks


def test_a_tier_is_required_with_tiers_and_refused_without():
    config = with_tiers(base_config(inventory_limit=20), a=(1, {}), b=(1, {"protocol": "firm"}))
    policy = pickle.loads(pickle.dumps(Policy(solve(config))))
    for tier in (None, "c", "A", 1, ["a"]):
        with pytest.raises(RequestError, match=r"tier: .* tiers are: a, b"):
            policy.quote(1.1, 0, 0, tier=tier)
    decisions = [policy.validate("bid", 1, 1.1005, 1.1, 0, 0, tier=tier) for tier in "ab"]
    assert [(d.accepted, d.version) for d in decisions] == [(x, policy.version) for x in (0, 1)]
    with pytest.raises(RequestError, match="has no tiers"):
        Policy(base_table()).quote(1.1, 0, 0, tier="a")
    with pytest.raises(RequestError, match=r"\[hedging\]"):
        policy.hedge(5)


def test_an_inventory_in_units_is_refused():
    policy = Policy(base_table())
    with pytest.raises(RequestError, match=r"inventory: .* in millions: 3\.4,"):
        policy.quote(1.1, 3_400_000, 0)
    with pytest.raises(RequestError, match=r"inventory: .* in millions: -3\.4,"):
        policy.validate("ask", 1, 1.1, 1.1, -3_400_000, 0)


def test_sizes_in_ounces_get_the_conversion(caplog):
    parse_config(base_config(sizes=(100, 500, 1e3, 5e3, 1e4), inventory_limit=5e4).as_keys())
    assert "write 0.0001, and likewise the other sizes and inventory_limit = 0.05" in caplog.text
