"""The page of `lastlook clients`, on a phone."""

import lastlook
from tests.clients.desks import make_logs


def test_it_explains_its_terms_and_the_names_stay_in_view(visit, tmp_path):
    logs = make_logs(0, harmless=10, informed=3, hours=4, requests=1500)
    lastlook.clients(*logs, plot=tmp_path / "clients.html")
    page = visit(tmp_path.as_uri(), "/clients.html")
    page.set_viewport_size({"width": 375, "height": 700})
    text = page.inner_text("body")
    assert "Informed clients ask just before" in text
    assert "A client is unsure" in text
    table = page.locator(".wide").last
    assert table.evaluate("box => (box.scrollLeft = 1000, box.scrollLeft)") > 100
    name = table.locator("td").first.bounding_box()
    assert 0 <= name["x"] < name["x"] + name["width"] < 200
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
