"""The status page in headless Chromium."""

import contextlib
import http.client
import json
import re
from collections.abc import Iterator

import pytest
from playwright.sync_api import Browser, Locator, Page, expect
from support.nginx import StartNginx
from support.ringway import Ringway, StartRingway
from support.traffic import KEYED, send, users
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port

MARKUP = "<img/src=x><b>&amp;"
FAST_PROBES = {"interval": "100ms", "fall": 1}

expect.set_options(timeout=15_000)


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """Fails the test if the script throws, or the page's own policy blocks something."""
    errors: list[str] = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda line: errors.append(line.text))
        yield page
    assert [error for error in errors if "net::ERR_CONNECTION" not in error] == []


def visit(page: Page, proxy: Ringway) -> None:
    page.goto(f"http://{proxy.admin_address}/")
    expect(page.locator("main")).to_be_visible()


def row(page: Page, name: str) -> Locator:
    return page.locator("#upstreams tr", has=page.get_by_text(name, exact=True))


def look_up(page: Page, key: str) -> None:
    page.get_by_label("Where does a key go?").fill(key)
    page.keyboard.press("Enter")


def named(address: str, *names: str) -> list[dict[str, object]]:
    return [{"name": name, "address": address} for name in names]


def test_an_upstream_goes_down_while_a_key_is_being_typed(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    doomed = nginx()
    upstreams = named(nginx().address, "a", "b") + named(doomed.address, "c")
    visit(page, ringway(upstreams=upstreams, health=FAST_PROBES))
    expect(page.locator("#upstreams .state")).to_have_text(["up"] * 3)
    expect(page.locator("#arcs path")).to_have_count(3)
    page.locator("#key").press_sequentially("ali")

    doomed.stop()
    expect(row(page, "c").locator(".state")).to_have_text("down")
    expect(row(page, "c").locator(".reason")).to_contain_text("refused")
    expect(row(page, "c").locator(".share")).to_have_text("0.0%")
    expect(page.locator("#arcs path")).to_have_count(2)
    expect(page.locator("#changes li")).to_have_text([re.compile(r"health3\d\.\d% .*c left")])
    page.keyboard.type("ce")
    expect(page.locator("#key")).to_have_value("alice")


def test_a_lookup_answers_follows_the_ring_and_leaves_no_trace(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    address = nginx().address
    proxy = ringway(upstreams=named(address, "a", "b", "c"))
    order = json.loads(proxy.admin("/api/lookup?key=secret+%C3%A9%2B%26%23"))["order"]
    visit(page, proxy)
    look_up(page, "secret é+&#")
    expect(page.locator("#order li")).to_have_text(order)

    proxy.reload(upstreams=named(address, *order[1:]))
    expect(page.locator("#order li")).to_have_text(order[1:])
    assert page.url == f"http://{proxy.admin_address}/"
    assert page.context.storage_state() == {"cookies": [], "origins": []}
    assert page.evaluate("[sessionStorage.length, history.state]") == [0, None]
    assert "secret" not in page.content() + proxy.log()
    page.reload()
    expect(page.locator("#key")).to_have_value("")


def test_markup_in_a_name_a_key_or_a_config_error_stays_text(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    address = nginx().address
    other = {MARKUP: {"upstreams": [address]}}
    routes = [{"prefix": "/other", "pool": MARKUP}]
    proxy = ringway(upstreams=[address], pools=other, routes=routes)
    proxy.reload(upstreams=named(address, MARKUP))
    with pytest.raises(ToolError, match="gave 400"):
        proxy.reload(key=MARKUP)
    visit(page, proxy)
    page.get_by_role("button", name="default").click()
    look_up(page, MARKUP)
    for place in ("#upstreams", "#arcs", "#changes", "#order", "#pools", "#config-error"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator("#config-error")).to_be_visible()
    expect(page.locator("img, b")).to_have_count(0)

    proxy.reload(key="path")
    expect(page.locator("#config-error")).to_be_hidden()


def test_traffic_share_counts_only_recent_requests(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    proxy = ringway(**KEYED, upstreams=named(nginx().address, "a", "b"))
    send(proxy, ["hot"] * 200)
    visit(page, proxy)
    served = send(proxy, users(50))
    shares = [f"{served[name] / 50:.1%}" for name in "ab"]
    expect(page.locator("#upstreams .traffic")).to_have_text(shares)


def test_it_says_when_the_proxy_is_gone_and_recovers(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    admin, address = f"{LOOPBACK}:{free_port()}", nginx().address
    proxy = ringway(admin=admin, upstreams=named(address, "before"))
    visit(page, proxy)
    proxy.stop()
    expect(page.get_by_role("alert")).to_contain_text("Cannot reach ringway")
    expect(row(page, "before")).to_be_visible()

    ringway(admin=admin, upstreams=named(address, "after"))
    expect(row(page, "after")).to_be_visible()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_a_large_pool_and_a_small_one_on_a_narrow_screen(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    address, long_name = nginx().address, "x" * 100
    many = named(address, *(f"cache-{number}" for number in range(299)))
    proxy = ringway(
        upstreams=many + named(f"{LOOPBACK}:{free_port()}", "last"),
        pools={"small": {"upstreams": named(address, long_name)}},
        routes=[{"prefix": "/small", "pool": "small"}],
    )
    proxy.wait_for_metric("ringway_upstream_healthy", 299, pool="default")
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, proxy)
    names = page.locator("#upstreams .name")
    page.get_by_role("button", name="default").click()
    expect(names).to_have_count(300)
    expect(names.first).to_have_text("last")
    page.get_by_label("Filter upstreams").fill("cache-123")
    expect(names).to_have_text(["cache-123"])
    look_up(page, "alice")
    expect(page.locator("#order li")).to_have_count(299)
    assert not overflows(page)

    page.get_by_role("button", name="small").click()
    expect(names).to_have_text([long_name])
    expect(page.locator("#order li")).to_have_text([long_name])
    assert not overflows(page)
    page.reload()
    expect(names).to_have_text([long_name])


def overflows(page: Page) -> bool:
    wider = "boxes => boxes.some(box => box.scrollWidth > box.clientWidth)"
    return page.locator("html, .scroll").evaluate_all(wider)


def test_a_drain_shows_what_it_is_waiting_for(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    upstreams = named(nginx().address, MARKUP, "b")
    proxy = ringway(**KEYED, upstreams=upstreams[:1], hold_keys="on")
    visit(page, proxy)
    expect(page.locator("#session-section")).to_be_hidden()
    send(proxy, users(3) * 2)
    proxy.reload(upstreams=[{**upstreams[0], "drain": True}, upstreams[1]], sticky_cookie="on")
    expect(page.locator("#sessions .name")).to_have_text([MARKUP])
    expect(page.locator("#sessions .drain")).to_contain_text("The last pin can expire at")
    expect(page.locator("#sessions .ties")).to_contain_text("3 keys held; 3 held requests, last used")
    look_up(page, users(1)[0])
    expect(page.locator("#answer")).to_contain_text(f"It is held on {MARKUP}.")


def test_a_name_that_does_not_resolve_says_why(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    resolver = f"{LOOPBACK}:{free_port()}"
    proxy = ringway(resolver=resolver, upstreams=["web.test:80", {"srv": "_http._tcp.web.test"}])
    visit(page, proxy)
    expect(page.locator("#dns-errors")).to_contain_text(f"_http._tcp.web.test: {resolver} ")
    expect(row(page, "web.test:80").locator(".reason")).to_contain_text(f"DNS: {resolver} ")

    proxy.reload(upstreams=[nginx().address])
    expect(page.locator("#dns-errors")).to_be_hidden()


def test_stale_copies_are_counted_until_the_upstream_is_stale_as_a_whole(
    page: Page, ringway: StartRingway, nginx: StartNginx
) -> None:
    refusing = nginx(directives="if ($request_method = PUT) { return 507; }")
    upstreams = named(nginx().address, "a") + named(refusing.address, MARKUP)
    proxy = ringway(upstreams=upstreams, key="path", replicate="on", max_stale_keys=2)
    visit(page, proxy)
    banner = page.locator("#stale-copies")
    expect(banner).to_be_hidden()

    def write(paths: Iterator[str], wanted: int) -> None:
        connection = http.client.HTTPConnection(proxy.address, timeout=20)
        with contextlib.closing(connection):
            while wanted:
                connection.request("PUT", next(paths), b"x")
                response = connection.getresponse()
                response.read()
                wanted -= response.status == 201

    paths = (f"/files/{n}" for n in range(100))
    write(paths, 2)
    expect(banner).to_contain_text(f"{MARKUP} in pool default: 2 to rewrite")
    write(paths, 1)
    expect(banner).to_contain_text("unused until it is emptied and cleared")
    expect(row(page, MARKUP).locator(".state")).to_have_text("stale")
