from pathlib import Path

import pytest

from lastlook import ConfigError
from lastlook.config.file import EXAMPLES, load_config, parse_config
from tests.models import base_config

TEXT = (EXAMPLES / "EURUSD.toml").read_text() + "# ± a café's worth\n"


def load(tmp_path, old="", new=""):
    assert old in TEXT
    (path := tmp_path / "desk.toml").write_text(TEXT.replace(old, new))
    return load_config(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (path := tmp_path / "desk.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert load_config(path) == load_config(EXAMPLES / "EURUSD.toml")


def test_defaults(tmp_path):
    config = load(tmp_path, 'name = "EURUSD"', "")
    assert (config.name, config.rounding, config.max_slippage_bp) == ("desk", "nearest", None)
    assert config.ladder.latency_ms == (500,) * 5
    assert config.ladder.toxicity_decay == (0,) * 5


def test_the_inventory_step_is_the_greatest_common_divisor(tmp_path):
    config = load(tmp_path, "[1, 2, 5, 10, 20]", "[0.3, 0.9, 1.5, 3, 6]")
    assert (config.inventory_step, config.inventory_steps) == (0.3, 333)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility_bp", "volatilty_bp", "100 is not a known key. Did you mean volatility_bp?"),
        ("tick =", "latency_ms = 1\ntick =", "Did you mean latency_ms, under [ladder]?"),
        ("smoothing", "rounding = 1\nsmoothing", "Did you mean rounding, above the first section?"),
        ("[ladder]", "[Ladder]", "Did you mean ladder?"),
        ("tick = 0.00001", "", "tick is missing. Give the price increment"),
        ("= 100 ", "= -5 ", "volatility_bp = -5 should be greater than 0. Give the standard"),
        ("= 100 ", "= nan ", "volatility_bp = NaN should be a finite number"),
        ("= 100 ", "= true ", "volatility_bp = true must be a number"),
        ("= 500", '= "500ms"', 'ladder.latency_ms = "500ms" should be a number. Give milliseconds'),
        ('"symmetric"', '"fair"', 'protocol = "fair" must be one of firm, unconstrained'),
        ("[2000, 800, 600, 400, 100]", "[1, 2]", "requests_per_day = [1, 2] has 2 values for 5"),
        ("[1, 2, 5, 10, 20]", "[1, 5, 2, 10, 20]", "ladder.sizes = [1, 5, 2, 10, 20] must rise"),
        ("[1, 2, 5, 10, 20]", "[]", "ladder.sizes = [] must hold from 1"),
        ("[1, 2, 5, 10, 20]", "[1e-5, 2, 5, 10, 20]", "over 1,000,000 times the smallest size"),
        ("smoothing = 0.01", "smoothing = 1", "reputation.smoothing = 1 should be less than 1"),
        ("toxicity_bp = 0.1", 'demand = "logistic"', "ladder.half_demand_bp is needed"),
        ("tick =", "terminal_penalty = 1\ntick =", "terminal_penalty = 1 needs horizon_days"),
        ("tick =", "max_reject_rate = 5\ntick =", "such as 0.05 for 5%"),
        ("tick =", "volatility_range_bp = [10, 50]\ntick =", "must include volatility_bp = 100"),
        ("= 0.001", "= 0,001", "in `risk_aversion = 0,001"),
    ],
)  # fmt: skip
def test_an_error_names_the_file_the_key_the_value_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, old, new)
    assert str(caught.value).startswith(str(tmp_path / "desk.toml"))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "content", [b"", b"PK\x03\x04", b"#" * 2_000_000, b'name = "caf\xe9"', b"ladder = 1"], ids=len
)
def test_what_is_not_a_config_is_refused(tmp_path, content):
    (path := tmp_path / "desk.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=r"desk\.toml: "):
        load_config(path)


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("volatility_bp = 100", "volatility_bp = 0.01", "write 100."),
        ("volatility_bp = 100", "volatility_bp = 800", "write 50 "),
        ("tick =", "max_quote_age_ms = 2\ntick =", "If that is seconds, write 2000."),
        ("latency_ms = 500", "latency_ms = 0.5", "If that is seconds, write 500."),
    ],
)
def test_a_likely_mistake_of_unit_is_a_warning(tmp_path, caplog, old, new, advice):
    load(tmp_path, old, new)
    assert advice in caplog.text


def test_the_examples_raise_no_doubt(caplog):
    names = [load_config(path).name for path in sorted(Path("examples").glob("*.toml"))]
    assert (names, caplog.text) == (["EURUSD", "GBPUSD", "USDCAD", "USDCHF", "USDJPY"], "")


def test_a_horizon_too_short_to_solve_is_refused_by_its_limit():
    with pytest.raises(ConfigError, match=r"horizon_days = 1e-300 must be at least 0.000001"):
        parse_config(base_config().as_keys() | {"horizon_days": 1e-300})
