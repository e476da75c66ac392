"""The page in a real browser."""

import json
import re
import subprocess
import time
from urllib.parse import parse_qsl, urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from streamspec._monitor.report import write_report
from streamspec._monitor.runs import FeedHistory
from tests.command import STREAMSPEC
from tests.kafka.clients import produce
from tests.monitor.feeds import (
    Feed,
    epoch_records,
    eventually,
    following,
    history_of,
    program,
    record,
    scored,
)

MARKUP = '</script><img src="/x" onerror="document.title=1"><b>bold</b>'
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
LOADING_MS = 120_000
"""Plotly takes seconds of CPU to load, and the machine may be busy."""
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(browser):
    """In a time zone far from UTC. It must log no error."""
    page = browser.new_page(timezone_id="Pacific/Auckland")
    page.set_default_timeout(LOADING_MS)
    page.errors, page.asked = [], []
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.asked.append(request.url))
    yield page
    page.close()
    assert page.errors == []


def elsewhere(page, url):
    return [asked for asked in page.asked if not asked.startswith((url, "data:", "blob:"))]


def drawn(page):
    return page.evaluate("document.querySelector('#stats .chart')?.data?.[1].y")


def named_in_url(page):
    return dict(parse_qsl(page.evaluate("location.hash")[1:]))


def paste_link(page, **parts):
    page.evaluate("hash => location.hash = hash", urlencode(parts))


def open_report(page, folder, records):
    write_report(history_of(records, in_order=True), "out.jsonl", path := folder / "report.html")
    page.goto(path.as_uri(), timeout=LOADING_MS)


def rows(page, selector):
    return [row.split("\t") for row in page.locator(f"{selector} tr").all_inner_texts()]


def test_records_of_a_topic_appear_without_a_reload_also_after_an_outage(page, broker):
    topic = broker.topic(partitions=2)

    def send(*records):
        produce(topic, *(json.dumps(each).encode() for each in records))

    command = [STREAMSPEC, "dashboard", topic, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = process.stderr.readline().split()[4].rstrip(".")
            assert url.startswith("http://127.0.0.1:")
            page.goto(url)
            page.evaluate("window.neverReloaded = true")
            expect(page.locator("#banners")).to_contain_text("No data yet.")

            send(*epoch_records(0, job=MARKUP))
            assert eventually(lambda: drawn(page)) == [2]
            produce(topic, b"not a record")
            send(record(1, job=MARKUP, value=2.75), record(1, MARKUP, job=MARKUP))
            send(record(1, "density", job=MARKUP, status="failed", reason=MARKUP, points=None))
            eventually(lambda: drawn(page) == [2, 2.75])

            expect(page.locator("#jobs")).to_contain_text(MARKUP)
            expect(page.locator("#stats")).to_contain_text(MARKUP)
            expect(page.locator("#banners .bad")).to_contain_text(MARKUP)
            expect(page.locator("#notes")).to_contain_text("not being estimates: 1 record.")
            assert page.locator("img, b").count() == 0

            with broker.stopped():
                expect(page.locator("#feed")).to_have_text("feed lost")
                assert drawn(page) == [2, 2.75]
            send(record(2, job=MARKUP, value=1.75))
            eventually(lambda: drawn(page) == [2, 2.75, 1.75])
            expect(page.locator("#feed")).to_have_text("live")
            expect(page.locator("#notes")).not_to_contain_text("published again")
            assert page.evaluate("window.neverReloaded")
            assert elsewhere(page, url) == []
            page.goto("about:blank")
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_page_says_whether_a_job_is_live_stale_finished_or_out_of_reach(page):
    now = 1000 * time.time()
    feed = Feed(
        [
            record(job="of the release", window_end=0),
            record(job="replaying", window_end=0, published=now),
            record(job="stopped", published=now - 3 * 3600_000),
            record(job="through", published=now, final=True),
        ]
    )
    states = {
        "of the release": "stale",
        "stopped": "stale",
        "through": "finished",
        "replaying": "live",
    }
    with following(feed, stale_after=3600) as url:
        page.goto(url)
        for job, state in states.items():
            page.get_by_role("button", name=job).click()
            eventually(lambda job=job: named_in_url(page).get("job") == job)
            expect(page.locator("#feed")).to_have_text(state)
        expect(page.locator("#banners")).to_contain_text("--stat change")
        feed.outage = "The broker is away."
        expect(page.locator("#banners .bad")).to_contain_text(f"The feed is lost. {feed.outage}")
        assert page.errors == []
    expect(page.locator("#feed")).to_have_text("disconnected")
    age = page.locator("#health dd").first
    expect(age).not_to_have_text(age.inner_text())
    page.goto("about:blank")
    page.errors.clear()  # The browser logs each refused connection.


def test_the_url_names_what_is_on_show_and_an_unknown_name_is_said(page):
    feed = Feed(
        record(n, job=job, value=value) for job, value in (("a", 2), ("b", 3)) for n in range(4)
    )
    with following(feed) as url:
        page.goto(url)
        eventually(lambda: named_in_url(page) == {"job": "a", "epoch": "3"})
        feed.waiting.put([record(4, job="a")])
        eventually(lambda: named_in_url(page) == {"job": "a", "epoch": "4"})

        page.locator("#jobs button").last.press("Enter")
        eventually(lambda: drawn(page) == [3] * 4)
        assert page.evaluate("document.activeElement.firstChild.textContent") == "b"
        page.go_back()
        eventually(lambda: drawn(page) == [2] * 5)
        assert named_in_url(page) == {"job": "a", "epoch": "4"}

        link = {"job": "b", "epoch": "1", "zoom": "1767225600000_1767232800000"}
        paste_link(page, **link)
        expect(page.locator("#chosen-title")).to_contain_text("Epoch 1")
        feed.waiting.put([record(4, job="b", value=3)])
        eventually(lambda: drawn(page) == [3] * 5)
        _, end = page.evaluate("document.querySelector('#stats .chart').layout.xaxis.range")
        assert (named_in_url(page), end[11:16]) == (link, "02:00")

        for part in "epoch", "zoom", "group", "run", "job":
            paste_link(page, **{"job": "b", part: "77"})
            expect(page.locator("#banners")).to_contain_text(re.compile(f"no {part} “?77"))
        expect(page.locator("#job")).to_be_hidden()
        page.goto("about:blank")


def test_every_incident_is_listed_by_strength_and_explains_its_epoch(page, tmp_path):
    scores = {2 * n + 1: 2 + (5 * n) % 13 for n in range(13)}
    records = [scored(n, scores.get(n, 0.5), rows=100 + n, cols=100 + n) for n in range(26)]
    records[11] |= {"cause": f"{MARKUP} left.", "tests": {"shape": 0.4, MARKUP: 14}}
    records[11] |= {"nodes": [{"id": MARKUP, "score": 0.9}, {"id": "\u202eb", "score": 0.1}]}
    records += [scored(n, None, status="failed", reason="no memory") for n in range(26, 51)]
    open_report(page, tmp_path, records)
    expect(page.locator("#banners")).to_contain_text("No verdict. The latest 25 epochs")
    assert page.locator("#banners .good").count() == 0
    strengths = page.locator("#incidents strong").all_inner_texts()
    assert strengths == [f"{score}×" for score in range(14, 1, -1)]

    page.locator("#incidents button").first.press("Enter")
    expect(page.locator("#cause")).to_have_text(f"{MARKUP} left.")
    assert page.evaluate("document.activeElement.ariaPressed") == "true"
    assert rows(page, "#sizes")[:2] == [
        ["", "Epoch 11", "Epoch 10", "Change"],
        ["Nodes", "111", "110", "+0.91%"],
    ]
    assert page.locator("#tests .number").all_inner_texts() == ["14× fired", "0.4×"]
    assert page.locator("#nodes bdi").all_inner_texts() == [MARKUP, "\\u202eb"]
    assert page.locator("img, b").count() == 0


def test_a_new_run_is_shown_apart_from_the_one_before(page, tmp_path):
    earlier = [scored(n, 5 if n == 7 else 0.5, published=1000 * n) for n in range(9)]
    later = [record(n, "eigenvalues", published=10**6 + n) for n in range(3)]
    open_report(page, tmp_path, earlier + later)
    expect(page.locator("#banners")).to_contain_text("Changes are not watched.")
    expect(page.locator("#stats h2")).to_contain_text("latest mean 2")
    expect(page.locator("#incidents-card")).to_be_hidden()
    # Without a density or alerts, the cards that are left still fill the page's width.
    widths = {
        page.locator(each).bounding_box()["width"]
        for each in ("#job", "#chosen-card", "#stats section")
    }
    assert len(widths) == 1

    page.locator("#runs").select_option(index=1)
    expect(page.locator("#incidents-title")).to_have_text("1 incident")
    expect(page.locator("#banners")).to_contain_text("This is an earlier run.")
    assert named_in_url(page) == {"job": "calls", "run": "0", "epoch": "7"}
    expect(page.locator("#stats")).to_be_hidden()


def test_a_thousand_groups_open_on_an_overview_with_the_most_alarming_first(page):
    scores = {MARKUP: 9, "tenant 700": 3} | {f"tenant {n}": 0.5 for n in range(999) if n != 700}
    feed = Feed(
        scored(epoch, scores[group] if epoch else 0.5, group=group, cause=f"{group} changed.")
        for epoch in range(2)
        for group in sorted(scores, reverse=True)
    )
    with following(feed) as url:
        page.goto(url)
        expect(page.locator("#banners")).to_contain_text("An alert in 2 of 1,000 groups.")
        names = page.locator("#groups button")
        assert (names.all_inner_texts()[:2], names.count()) == ([MARKUP, "tenant 700"], 50)
        page.get_by_role("searchbox").fill("Tenant 70")
        expect(names).to_have_count(11)
        page.get_by_role("searchbox").press("Enter")
        expect(page.locator("#group-name")).to_have_text("Group tenant 70")
        assert named_in_url(page) == {"job": "calls", "group": "tenant 70", "epoch": "1"}
        # The first request brings nothing, so it is the next poll that draws the overview.
        page.route("**/content?*", lambda route: route.fulfill(body="null"), times=1)
        page.go_back()
        expect(names.first).to_be_focused()
        page.locator("#incidents button").first.click()
        expect(page.locator("#cause")).to_have_text(f"{MARKUP} changed.")
        assert page.locator("img, b").count() == 0
        page.goto("about:blank")


def test_a_phone_in_the_dark_gets_large_buttons_and_dark_charts(browser, tmp_path):
    size = {"width": 360, "height": 700}
    page = browser.new_page(viewport=size, has_touch=True, is_mobile=True, color_scheme="dark")
    open_report(page, tmp_path, [*epoch_records(0), scored(1, 4, cause="x" * 200)])
    expect(page.locator("#chosen-title")).to_contain_text("Epoch 1")
    assert "drag" not in page.locator("body").inner_text()
    assert min(each.bounding_box()["height"] for each in page.locator("button:visible").all()) >= 44
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    paper = "byId('change').layout.paper_bgcolor"
    assert int(page.evaluate(paper)[1:3], 16) < 64
    page.emulate_media(color_scheme="light")
    eventually(lambda: page.evaluate(paper) == "#ffffff")
    page.close()


def test_a_report_stands_alone_and_opens_on_the_change(page, tmp_path):
    history, lower = FeedHistory(), {"points": [0.0, 0.2, 1.5], "masses": [0.25, 0.25, 0.5]}
    for epoch in range(10):
        for each in epoch_records(epoch, job=MARKUP):
            alerting = each["stat"] == "change" and epoch == 6
            moved = lower if epoch >= 6 and each["points"] else {}
            history.add(each | moved | ({"alert": True, "value": 4.0} if alerting else {}), 0)
    write_report(history, "results.jsonl", path := tmp_path / "report.html")
    page.goto(path.as_uri())
    expect(page.locator("#banners")).to_contain_text("ending 2026-01-01 06:00 UTC")
    expect(page.locator("#jobs")).to_have_text(MARKUP)
    expect(page.locator("#chosen-title")).to_contain_text("Epoch 6")
    expect(page.locator("#shift")).to_have_text(re.compile(r"50% .* below 0\.\d+, against 25%"))
    assert page.evaluate("byId('curve').data.map((t) => t.name)") == [
        "this epoch",
        "the one before",
    ]
    assert page.evaluate("byId('heat').data.at(-1).x") == ["2026-01-01T06:00:00.000"]

    page.locator("#heat").scroll_into_view_if_needed()
    box = page.locator("#heat .nsewdrag").first.bounding_box()
    page.mouse.click(box["x"] + 0.25 * box["width"], y := box["y"] + box["height"] / 2, delay=200)
    expect(page.locator("#chosen-title")).to_contain_text("Epoch 2")
    page.mouse.move(box["x"] + 0.5 * box["width"], y)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.8 * box["width"], y, steps=3)
    page.mouse.up()
    expect(page.locator("#unzoom")).to_be_visible()
    start, end = page.evaluate("byId('change').layout.xaxis.range")
    assert (start[11:13], end[11:13]) == ("04", "07")
    assert "zoom" in named_in_url(page)

    page.set_viewport_size({"width": 360, "height": 700})
    eventually(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
    assert elsewhere(page, path.as_uri()) == []
