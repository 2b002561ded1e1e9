"""The live page and the report, in a real browser."""

import json
import os
import re
import shutil
import signal
import socket
import urllib.error
import urllib.request
from urllib.parse import urlsplit

import numpy as np
import pytest
import zmq
from playwright.sync_api import expect, sync_playwright

from tests.helpers import ROOT, read_run, require, start

NAME = "<script>alert(1)<img src=x onerror=alert(2)>$rows"


@pytest.fixture
def page():
    path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    require(path, "Chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"]).new_page()
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        yield page


def test_live_page_publisher_and_report(tmp_path, page):
    profile, out = tmp_path / f"{NAME}.toml", tmp_path / "out"
    shutil.copy(ROOT / "firmware_configs/twin_impaired.toml", profile)
    faults, requests = [], []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("request", lambda request: requests.append(request.url))

    with (
        start(
            "hil-rx",
            "run",
            profile,
            "--live",
            "--method",
            "adaptive",
            "--payload",
            64,
            "--out",
            out,
        ) as run,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        socket.socket() as stalled,
    ):
        try:
            printed = {}
            while "publish" not in printed:
                label, text = run.stdout.readline().split(maxsplit=1)
                printed[label] = text.strip()
            url = printed["live"]
            stalled.connect(("127.0.0.1", urlsplit(url).port))  # asks for megabytes, reads none
            stalled.sendall(b"GET /plotly.js HTTP/1.0\r\nHost: localhost\r\n\r\n")
            subscriber.rcvtimeo, subscriber.linger = 120_000, 0
            subscriber.subscribe(b"estimate")
            subscriber.connect(printed["publish"])
            _, header, channel = subscriber.recv_multipart()

            page.goto(url)
            expect(page.locator("#lock")).to_have_text("locked")
            expect(page.locator("#name")).to_have_text(NAME)
            expect(page.locator("#carrier")).to_contain_text("Hz")
            expect(page.locator(".heatmaplayer image")).to_have_count(3)
            expect(page.locator("#beamspace .point").first).to_be_attached()
            expect(page.locator("#nmse-history .point").nth(2)).to_be_attached()
            expect(page.locator("#ber-history .point").first).to_be_attached()
            expect(page.locator("#constellation .point")).to_have_count(64)
            expect(page.locator("#spectrum .js-line")).to_have_count(1)
            expect(page.locator("#ber")).to_have_text(re.compile(r"^\d"))
            expect(page.locator("#nmse")).to_have_text(re.compile(r"^-\d+\.\d dB"))
            expect(page.locator("#frames")).not_to_have_text(page.inner_text("#frames"))
            assert not faults
            assert all(request.startswith((url, "data:", "blob:")) for request in requests)
            with pytest.raises(urllib.error.HTTPError, match="403"):
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                direct.open(urllib.request.Request(url, headers={"Host": "other.example"}))
        finally:
            os.killpg(run.pid, signal.SIGINT)
        assert "Traceback" not in run.communicate(timeout=120)[1]
    expect(page.locator("#state")).to_have_text("the run has ended")

    header = json.loads(header)
    published = np.frombuffer(channel, "<c16").reshape(header["shape"])
    np.testing.assert_array_equal(published, read_run(out)[0]["H_hat"][header["frame"]])

    page.goto("about:blank")
    del faults[:], requests[:]
    page.goto((out / "report.html").as_uri())
    expect(page.locator("h1")).to_contain_text(NAME)
    assert page.locator("script").count() == 0
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert not faults
    assert all(request.startswith(("file:", "data:")) for request in requests)
