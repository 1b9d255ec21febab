import json
import shlex
import shutil

import pytest
from selenium import webdriver

from serving import wait_until


@pytest.fixture
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--window-size=1280,1000",
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page(browser, server, tmp_path):
    def count(selector):
        return len(browser.find_elements("css selector", selector))

    def text(name):
        return browser.find_element("id", name).text

    def drop(name, content):
        (tmp_path / name).write_text(content)
        browser.find_element("id", "file").send_keys(str(tmp_path / name))

    browser.get(server.url)
    wait_until(lambda: count("#heat polyline") and count("#sample circle") == 256 and count("#marginals line") == 480)
    browser.save_screenshot(tmp_path / "lattice.png")
    warm = text("result")
    browser.find_element("id", "temperature").send_keys(webdriver.Keys.LEFT * 5)
    wait_until(lambda: text("result") != warm and '"beta":0.5,' in text("curl"))
    assert f"{server.evaluate(**json.loads(shlex.split(text('curl'))[-1]))['log_z'][0]:.9f}" in text("result")

    drop("labels.csv", "<b>bold</b>,x,1\nx,y,2\n")
    wait_until(lambda: count("#sample circle") == 3)
    assert count("b") == 0 and "<b>bold</b>" in browser.find_element("id", "marginals").get_attribute("textContent")
    drop("bad.txt", "0 1 1\n1 2 oops\n")
    wait_until(lambda: "line 2" in text("error"))
    assert text("result") == ""
    browser.save_screenshot(tmp_path / "error.png")
    assert all(
        entry["name"].startswith(server.url)
        for entry in browser.execute_script("return performance.getEntriesByType('resource')")
    )
