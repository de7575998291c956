"""The dashboard in headless Chromium. Set SCREENSHOTS to a folder to keep pictures of it."""

import os
import random
import shutil
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from support import REPOSITORY, until

MARKUP = "<img src=x onerror=alert(1)>"
FIND = """<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>
<FindPlaces xmlns="urn:cellway:maps"><south>{}</south><west>{}</west><north>{}</north>
<east>{}</east></FindPlaces></s:Body></s:Envelope>"""


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, faults = browser.new_page(viewport={"width": 1280, "height": 900}), []
        expect.set_options(timeout=30_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
        yield page
        assert not faults
        assert page.locator("img").count() == 0


def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def test_an_operator_registers_a_service_watches_a_replica_appear_and_invalidates_it(lab, page):
    origin, root = lab.origin_demo(), lab.router("root")
    edge = lab.router("edge", "--parent", root.mesh)
    page.goto(edge.admin)
    for token in ["wrong", "interop"]:
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.get_by_text("refuses this token")).to_be_visible(visible=token == "wrong")
    expect(page.get_by_text("No service yet")).to_be_visible()
    picture(page, "empty")

    toml = (REPOSITORY / "services/maps.toml").read_text().replace("http://127.0.0.1:9000", origin)
    toml = toml.replace('"100ms"', '"0ms"').replace('name = "FindPlaces"', f'name = "{MARKUP}"')
    page.locator("#files").set_input_files(REPOSITORY / "stylesheets/centre.xsl")
    for text, said in [(toml.replace('"maps"', f'"{MARKUP}"'), MARKUP), (toml, "on root, edge")]:
        page.locator("#toml").fill(text)
        page.get_by_role("button", name="Register").click()
        expect(page.locator("#register output")).to_contain_text(said)
    expect(page.locator("#tree li li")).to_contain_text("edge")

    def pan():
        south, west = random.uniform(47, 49), random.uniform(1, 3)
        body = FIND.format(south, west, south + 0.3, west + 0.3)
        assert requests.post(f"{edge.listen}/maps", body, headers={"Content-Type": "text/xml"}).ok
        return page.locator("#map .replica").count()

    until("a replica is drawn", pan)
    expect(page.locator("#map .replica title").first).to_contain_text(MARKUP)
    expect(page.locator("#decisions")).to_contain_text("placed")
    expect(page.locator("#decisions")).to_contain_text("lat=")
    expect(page.locator("#map .label").first).to_contain_text("lon ")
    assert page.locator("#map .read").count()
    expect(page.locator("#reasons")).to_contain_text("not-held")

    page.locator("#method").select_option("POST")
    page.locator("#headers").fill("Content-Type: text/xml")
    page.locator("#body").fill(FIND.format(48.8, 2.3, 48.9, 2.4))
    page.get_by_role("button", name="Send").click()
    expect(page.locator("#try output")).to_contain_text("<Place><id>")
    root.call("PUT", f"measurements/{MARKUP}", json={"value": 7})
    page.locator("#pattern").fill("root/<*")
    expect(page.locator("#measurements td").first).to_have_text(f"root/{MARKUP}")
    picture(page, "light")
    page.get_by_role("button", name="Light or dark").click()
    picture(page, "dark")

    page.locator("#map .replica").first.press("Enter")
    expect(page.locator("#region")).to_be_focused()
    page.locator("#region").fill("")
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    page.mouse.move(box["x"] + 5, box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 5, box["y"] + box["height"] - 5)
    page.mouse.up()
    expect(page.locator("#region")).not_to_have_value("")
    page.keyboard.press("Enter")
    expect(page.locator("#invalidate output")).to_have_text(
        f"Invalidated {page.locator('#region').input_value()} of maps on root, edge."
    )
    expect(page.locator("#decisions")).to_contain_text("invalidated")

    edge.process.kill()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    picture(page, "down")


def test_a_service_with_one_dimension_has_a_strip_and_a_link_can_carry_the_token(lab, page):
    definition = lab.definition("prometheus.toml", ("http://127.0.0.1:9090", lab.origin_demo()))
    router = lab.router("root", "--service", definition)
    page.goto(f"{router.admin}/#token=interop")
    expect(page.locator("#map.strip")).to_contain_text("No reads")
    assert "interop" not in page.url
    page.locator("#target").fill(f"/{MARKUP}")
    page.get_by_role("button", name="Send").click()
    expect(page.locator("#try output")).to_contain_text("percent-encode")
    picture(page, "strip")
