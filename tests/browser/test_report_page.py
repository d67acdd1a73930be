"""The page that reports, backtests and calibrations share, on a phone."""

from tests.figures.desks import NAMES, whole_report


def test_a_report_fits_a_phone_and_names_stay_text(browser):
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.set_content(whole_report().html)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert all(page.get_by_role("cell", name=name).count() for name in NAMES)
    page.close()
