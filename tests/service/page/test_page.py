import json
import math
import shlex
import shutil
from decimal import Decimal

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.support.select import Select

from serving import serve, wait_until


class Page(webdriver.Chrome):
    def count(self, selector):
        return self.execute_script("return document.querySelectorAll(arguments[0]).length", selector)

    def element(self, name):
        return self.find_element("id", name)

    def text(self, name):
        return self.element(name).get_attribute("textContent")

    def wait_for(self, name, text):
        wait_until(lambda: text in self.text(name))

    def visit(self, example):
        self.find_element("xpath", f"//nav/button[.='{example}']").click()

    def drop(self, path, content):
        path.write_text(content)
        self.element("file").send_keys(str(path))

    def python_result(self):
        exec(self.text("python"), names := {})
        return names["result"]


@pytest.fixture
def page(tmp_path):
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
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with Page(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_a_lattice_with_its_snippets_zoom_and_download(page, server, tmp_path):
    page.get(server.url)
    wait_until(lambda: page.count("#heat circle") > 5 and page.count("#sample circle") == 256)
    assert page.count("#marginals line") == 480
    page.element("temperature").send_keys(webdriver.Keys.LEFT * 5)
    page.wait_for("curl", '"beta":0.5,')
    (log_z,) = server.evaluate(**json.loads(shlex.split(page.text("curl"))[-1]))["log_z"]
    shown, error = map(Decimal, page.text("result").removeprefix("ln Z = ").split(" ± "))
    assert abs(shown - Decimal(log_z)) <= error < 1e-9 and shown.as_tuple().exponent == error.as_tuple().exponent
    assert page.python_result().log_z == pytest.approx(log_z)
    page.element("zoom-in").click()
    assert page.element("sample").get_dom_attribute("viewBox") == "100 100 200 200"
    page.element("download").click()
    wait_until((saved := tmp_path / "wickgraph.json").exists)
    assert json.loads(saved.read_text())["reply"]["log_z"] == pytest.approx([log_z])
    resources = page.execute_script("return performance.getEntriesByType('resource')")
    assert all(entry["name"].startswith(server.url) for entry in resources)


@pytest.mark.slow
def test_the_examples(page, server):
    page.get(server.url)
    boxes = [i + j + k for i in range(16) for j in range(16) for k in range(16)]
    macmahon = math.prod(n + 2 for n in boxes) // math.prod(n + 1 for n in boxes)
    for name, count, tiles in (("Count C60", 12500, 0), ("Aztec diamond", 2**300, 600), ("Lozenges", macmahon, 768)):
        page.visit(name)
        page.wait_for("result", f"{count} perfect matchings")
        wait_until(lambda tiles=tiles: page.count("#sample polygon") == tiles)
    page.visit("Ground state")
    page.wait_for("result", "energy")
    assert page.text("result").endswith(f"= {page.python_result().energy:.0f}")
    stale = "document.querySelector('nav button').click(); return document.getElementById('result').textContent"
    assert page.execute_script(stale) == "Computing…"
    page.wait_for("result", "ln Z")
    assert page.element("typed").get_attribute("value") == "2.269185"
    assert f"{page.python_result().log_z[0]:.7f}"[:-1] in page.text("result") and page.count("#marginals line") == 2048
    page.visit("Bounds in a field")
    page.wait_for("result", "≤ ln Z ≤")


def test_files(page, server, tmp_path):
    page.get(server.url)
    page.drop(tmp_path / "labels.csv", "<b>bold</b>,x,1\nx,y,2\n")
    wait_until(lambda: page.count("#sample circle") == 3)
    assert page.count("b") == 0 and "<b>bold</b>" in page.text("marginals")
    assert page.element("lattice").get_attribute("value") == "file" and not page.element("size").is_enabled()
    page.drop(tmp_path / "bad.txt", "0 1 1\n1 2 oops\n")
    page.wait_for("error", "line 2")
    assert page.text("result") == ""
    Select(page.element("model")).select_by_value("dimer")
    for content, shown in (("a b -2\n", "Z = -2"), ("a b -2.5\n", "Z is negative")):
        page.drop(tmp_path / f"{len(content)}.txt", content)
        page.wait_for("result", shown)
    assert "weights as written" in page.text("read")


@pytest.mark.slow
def test_disorder_evidence_and_the_infinite_lattice(page, server):
    page.get(server.url)
    page.wait_for("heat-note", "orders at T = 2.269185")
    wait_until(lambda: "Unfinished" not in page.text("heat-note") and page.count("#sample circle") == 256)
    assert page.count("#infinite") == 1 and page.element("scale").is_displayed()
    page.find_element("css selector", "#sample circle[data-vertex='17']").click()
    page.wait_for("python", "given=")
    assert page.python_result().marginals[0, 17] == pytest.approx(1) and page.count("#infinite") == 0

    def couplings(**settings):
        for name, value in settings.items():
            page.execute_script("arguments[0].value = arguments[1]; arguments[0].onchange()", page.element(name), value)
        page.wait_for("curl", "weights")
        return np.array(json.loads(shlex.split(page.text("curl"))[-1])["weights"])

    first, second = couplings(couplings="gauss"), couplings(seed=2)
    assert abs(first.std() - 1) < 0.15 and abs(first.mean()) < 0.15 and abs(np.corrcoef(first, second)[0, 1]) < 0.15
    assert abs(np.mean(couplings(couplings="glass", negative=0.1) < 0) - 0.1) < 0.05
    couplings(typed=0.125)
    assert '"beta":8,' in page.text("curl")


@pytest.mark.slow
def test_a_request_that_runs_out_of_time_is_sent_once(page, tmp_path):
    with serve(tmp_path, max_seconds=1.5) as server:
        page.get(server.url)
        page.wait_for("result", "ln Z")
        Select(page.element("model")).select_by_value("dimer")
        page.wait_for("result", "matchings")
        page.execute_script("document.getElementById('size').value = 44")
        before = server.log.read_text().count("/v1/evaluate")
        Select(page.element("boundary")).select_by_visible_text("torus")
        page.wait_for("error", "time limit")
        assert server.log.read_text().count("/v1/evaluate") == before + 1
