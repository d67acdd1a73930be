"""The page that reports, backtests and calibrations share, on a phone."""

import io

import pytest
from PIL import Image

from lastlook_precompute.pages.page import Plate
from tests.figures.desks import NAMES, whole_report

GAPS_BETWEEN_CELLS = """
[...document.querySelectorAll("tr > * + *")].map(cell => {
    const [left, right] = [cell.previousSibling, cell].map(each => {
        const range = document.createRange();
        range.selectNodeContents(each);
        return range.getBoundingClientRect();
    });
    return right.width ? right.left - left.right : 99;
})
"""


@pytest.fixture
def phone(browser):
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.set_content(whole_report().html)
    yield page
    page.close()


def test_a_report_fits_a_phone_and_names_stay_text(phone):
    assert phone.evaluate("document.documentElement.scrollWidth") <= 375
    assert all(phone.get_by_role("cell", name=name).count() for name in NAMES)
    assert min(phone.evaluate(GAPS_BETWEEN_CELLS)) >= 12


def test_on_a_phone_the_smallest_label_is_over_ten_pixels_high(phone):
    plates = [block for block in whole_report().contents if isinstance(block, Plate)]
    shown = phone.evaluate("[...document.images].map(image => [image.naturalWidth, image.width])")
    for plate, (natural_px, shown_px) in zip(plates, shown, strict=True):
        image = Image.open(io.BytesIO(plate.png.narrow))
        assert image.width == natural_px
        inches = image.width / image.info["dpi"][0]
        assert 10 / 72 * shown_px / inches > 10.5  # legends are in 10 points, and the rest in 11
