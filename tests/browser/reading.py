"""Working the explorer, and reading it, as a person would."""

import pytest

from tests.servers import PATIENCE_S

MID = 1.08345


def settle(page):
    """Wait until the answers are drawn. Playwright's own polling would oversleep."""
    page.evaluate(
        """async (patience_s) => {
          const deadline = Date.now() + 1000 * patience_s;
          while (document.getElementById("pricing").ariaBusy !== "false") {
            if (Date.now() > deadline) throw new Error("the explorer is still busy");
            await new Promise((resolve) => setTimeout(resolve, 5));
          }
        }""",
        PATIENCE_S,
    )


def leave(page):
    """Stop the page's polling, before its server goes."""
    page.goto("about:blank")


def enter(page, **values):
    """Set boxes and menus in order, in one call, which is much quicker than `fill` for each."""
    page.wait_for_selector("#pricing")
    page.evaluate(
        """(values) => {
          for (const [id, text] of values) {
            const box = document.getElementById(id);
            box.value = text;
            if (!box.checkVisibility() || box.disabled || box.value !== text) {
              throw new Error(`a user could not put ${text} in ${id}`);
            }
            box.dispatchEvent(new Event("input", { bubbles: true }));
          }
        }""",
        [[key.replace("_", "-"), str(value)] for key, value in values.items()],
    )
    settle(page)


def number(text):
    return None if text == "–" else float(text.replace("−", "-"))


def assert_ladder(page, quote, mid=MID):
    settle(page)
    rows = page.locator("#ladder tr").all_inner_texts()
    for row, level in zip(rows, quote.levels, strict=True):
        bid, ask = level.bid, level.ask
        expected = [level.size, bid.tolerance_bp, bid.offset_bp, bid.price, ask.price]
        expected += [ask.offset_bp, ask.tolerance_bp, (ask.price - bid.price) / mid * 1e4]
        shown = [number(cell) for cell in row.split()]
        assert shown == pytest.approx(expected, abs=0.000501)
        assert shown[3:5] == [bid.price, ask.price]


def read_curve(page, chart, side):
    """A line's points in the axes' units, read off the drawn ticks as a person would."""
    x_ticks, y_ticks, points = page.locator(f"#{chart} svg").evaluate(
        """(svg, side) => {
          const all = (selector) => [...svg.querySelectorAll(selector)];
          const xs = all("text[text-anchor=middle]").slice(0, -1);
          const ys = all(".grid, .zero");
          return [
            xs.map((text) => [text.x.baseVal[0].value, text.textContent]),
            ys.map((line) => [line.y1.baseVal.value, line.nextSibling.textContent]),
            [...svg.querySelector(`polyline.${side}`).points].map(({ x, y }) => [x, y]),
          ];
        }""",
        side,
    )

    def value(ticks, pixel):
        (start, low), (end, high) = ticks[0], ticks[-1]
        return round(
            number(low) + (pixel - start) / (end - start) * (number(high) - number(low)), 4
        )

    return [(value(x_ticks, x), value(y_ticks, y)) for x, y in points]


def figure(page, term):
    return page.locator(f"dt:text-is('{term}') + dd")


def take_http_errors(errors, status):
    """Chromium logs each refused request, whatever the page does about it."""
    errors[:] = [error for error in errors if f"status of {status}" not in error]
