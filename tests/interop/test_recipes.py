"""docs/recipes.md, with real servers and their stock clients, all from one address."""

import http.client
import signal
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto

import openai
import pytest
from playwright.sync_api import Browser
from support.recipes import APPS, Site, application, recipe

from tools import debian, npm
from tools.ports import LOOPBACK, free_port, is_listening
from tools.wait import wait_for

# So many that an instance gets none only once in tens of thousands of runs.
CLIENTS = 40
ROOMS = 20


class Restart(Enum):
    # The session lives through any broken connection.
    KILL = auto()
    # It lives through the end of a connection, but not through a broken poll.
    BETWEEN_POLLS = auto()
    # It is one connection, which the old process carries on.
    BESIDE = auto()


@pytest.fixture
def site(binary, pki, tmp_path, cleanup):
    return Site(binary, pki, tmp_path, cleanup)


def restart(site, how, ask):
    old = site.replicas[0]
    if how is Restart.KILL:
        old.kill()
    else:
        old.send_signal(signal.SIGTERM)
        wait_for(lambda: not is_listening(old.port), "the listener to close")
        # A request can cross the close of an idle connection, whatever the server.
        old.wait_until(
            lambda: (
                old.metric("ringway_connections_open") <= old.metric("ringway_upstream_in_flight")
            ),
            "idle connections to close",
        )
    site.replace_replica()
    if how is Restart.BETWEEN_POLLS:
        wait_for(lambda: ask(0) and old.exit_status() == 0, "the old replica to finish")


@pytest.mark.parametrize(
    ("heading", "app", "kind", "language", "how"),
    [
        ("A login", "login", "login", "js", Restart.KILL),
        ("Socket.IO", "socket.io", "socket.io", "js", Restart.BESIDE),
        ("Socket.IO", "socket.io", "socket.io polling", "js", Restart.BETWEEN_POLLS),
        ("Socket.IO", "socket.io-2", "socket.io-2", "js", Restart.BESIDE),
        ("Socket.IO", "socket.io-2", "socket.io-2 polling", "js", Restart.BETWEEN_POLLS),
        ("SignalR", "signalr", "signalr WebSockets", "js", Restart.BESIDE),
        ("SignalR", "signalr", "signalr ServerSentEvents", "js", Restart.BESIDE),
        ("SignalR", "signalr", "signalr LongPolling", "js", Restart.BETWEEN_POLLS),
        ("MCP", "mcp", "mcp", "js", Restart.KILL),
        ("MCP", "mcp", "legacy", "py", Restart.KILL),
        ("tus", "tus", "tus", "js", Restart.KILL),
        ("tus", "tus-relative", "tus", "js", Restart.KILL),
    ],
)
def test_sessions_survive_growth_a_drain_and_a_restart(site, heading, app, kind, language, how):
    site.start(recipe(heading), application(app, f"servers.{language}"))
    ask = site.clients(kind, f"clients.{language}")
    first = ask(CLIENTS)
    assert set(first) == set("abc")

    site.grow("d")
    grown = ask(CLIENTS)
    assert grown[:CLIENTS] == first
    assert set(grown) == set("abcd")

    site.drain("a")
    drained = ask(10)
    assert drained[: len(grown)] == grown
    assert set(drained[len(grown) :]) <= set("bcd")
    assert all(site.metric("ringway_routed_total", by="pin" if app == "login" else "tag"))
    assert site.metric("ringway_lost_sessions_total") == [0, 0]

    restart(site, how, ask)
    assert ask(10)[: len(drained)] == drained
    assert site.metric("ringway_lost_sessions_total") == [0, 0]


def test_a_hash_of_the_issued_id_loses_sessions(site):
    site.start({"key": ["path_segment:2", "none"]}, application("tus"))
    assert any(it.startswith("error") for it in site.clients("tus")(CLIENTS))


def test_mcp_without_sessions_is_spread(site):
    site.start(recipe("MCP"), application("mcp", "servers.py"))
    assert set(site.clients("2026-07-28", "clients.py")(CLIENTS)) == set("abc")
    assert site.metric("ringway_routed_total", by="tag") == [0, 0]


def test_an_upload_is_resumed_after_its_instance_has_restarted(site):
    site.start(recipe("tus"), application("tus"))
    ask = site.clients("tus retrying")
    first = ask(CLIENTS)
    assert set(first) == set("abc")
    with ThreadPoolExecutor() as threads, site.without("a"):
        resumed = threads.submit(ask, 0)
        wait_for(lambda: any(site.metric("ringway_requests_total", code="423")), "a refusal")
    assert resumed.result() == first


def test_the_parts_of_a_parallel_upload_are_joined(site):
    site.start(recipe("tus"), application("tus", "servers.py"))
    ask = site.clients("tus parallel")
    instances = ask(5)
    assert set(instances) <= set("abc")
    site.grow("d")
    assert ask(0) == instances


@pytest.mark.parametrize(
    ("app", "options"),
    [("socket.io", {}), ("socket.io-2", {}), ("socket.io-2", {"forceJSONP": True})],
)
def test_a_browser_has_its_compressed_or_jsonp_handshake_tagged(
    site, browser: Browser, app, options
):
    site.start(recipe("Socket.IO"), application(app))
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(site.url)
        client = "socket.io-client-v2" if app == "socket.io-2" else "socket.io-client"
        page.add_script_tag(path=npm.modules(APPS) / client / "dist/socket.io.js")
        visit = """(options) => new Promise((reply, fail) => {
            const socket = io({...options, transports: ["polling"], forceNew: true});
            socket.on("connect_error", fail).on("disconnect", fail);
            socket.emit("who", (name) => { reply(name); socket.close(); });
        })"""
        assert {page.evaluate(visit, options) for _ in range(CLIENTS)} == set("abc")
    assert sum(site.metric("ringway_routed_total", by="tag")) >= CLIENTS


@pytest.mark.parametrize("transport", ["WebSockets", "ServerSentEvents", "LongPolling"])
def test_a_browser_has_its_compressed_negotiation_tagged(site, browser: Browser, transport):
    site.start(recipe("SignalR"), application("signalr"))
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(site.url)
        page.add_script_tag(path=npm.modules(APPS) / "@microsoft/signalr/dist/browser/signalr.js")
        visit = """async (name) => {
            const transport = signalR.HttpTransportType[name];
            const builder = new signalR.HubConnectionBuilder();
            const connection = builder.withUrl("/hub", transport).build();
            await connection.start();
            return connection.invoke("who").finally(() => connection.stop());
        }"""
        assert {page.evaluate(visit, transport) for _ in range(CLIENTS)} == set("abc")
    assert sum(site.metric("ringway_routed_total", by="tag")) >= CLIENTS


def rooms_of(instances):
    return [set(instances[room::ROOMS]) for room in range(ROOMS)]


def test_a_room_that_moves_comes_together_again(site):
    site.start(recipe("Rooms"), application("rooms"))
    ask = site.clients("rooms")
    before = rooms_of(ask(3 * ROOMS))
    site.grow("d")
    ask(ROOMS)
    wait_for(lambda: all(len(room) == 1 for room in rooms_of(ask(0))), "the rooms to reunite")
    moved = [new for old, new in zip(before, rooms_of(ask(0)), strict=True) if new != old]
    assert moved
    assert moved == [{"d"}] * len(moved)
    wait_for(
        lambda: sum(site.metric("ringway_moved_streams_total")) == 3 * len(moved),
        "the closings to be counted",
    )


def test_a_held_room_does_not_move(site):
    site.start(recipe("Rooms", 1), application("rooms"), replicas=1)
    ask = site.clients("rooms")
    before = rooms_of(ask(ROOMS))
    assert set.union(*before) == set("abc")
    site.grow("d")
    site.drain("a")
    assert rooms_of(ask(2 * ROOMS)) == before


def test_a_conversation_returns_to_its_server(site):
    site.start(recipe("LLM servers"), application("llm"))
    system = {"role": "system", "content": "Answer as a librarian would. " * 2000}
    conversations = [[system] for _ in range(CLIENTS)]

    def turn(number, messages):
        messages.append({"role": "user", "content": f"Where is book {number}?"})
        with openai.OpenAI(base_url=site.url, api_key="none", max_retries=0) as client:
            chunks = client.chat.completions.create(model="m", messages=messages, stream=True)
            instance, count = "".join(it.choices[0].delta.content for it in chunks).split()
        assert int(count) == len(messages)
        messages.append({"role": "assistant", "content": instance})
        return instance

    def turns():
        return [turn(*each) for each in enumerate(conversations)]

    first = turns()
    assert set(first) == set("abc")
    site.replicas[0].kill()
    site.replace_replica()
    assert turns() == first
    site.grow("d")
    assert {new for old, new in zip(first, turns(), strict=True) if new != old} == {"d"}


def test_varnish_caches_each_object_once_and_a_purge_finds_it(site, tmp_path):
    port = free_port()
    origin = site.run("origin", application("counter")("origin", port))
    origin.wait_until(lambda: is_listening(port), "the origin to listen")
    vcl = tmp_path / "default.vcl"
    vcl.write_text(f"""vcl 4.1;
        backend origin {{ .host = "{LOOPBACK}"; .port = "{port}"; }}
        sub vcl_recv {{ if (req.method == "PURGE") {{ return (purge); }} }}
        sub vcl_deliver {{ set resp.http.X-Instance = server.identity; }}""")

    def varnish(name, port):
        places = ["-a", f"{LOOPBACK}:{port}", "-f", vcl, "-n", tmp_path / name, "-i", name]
        return [debian.program("varnishd"), "-F", "-j", "none", "-T", "none", *places]

    site.start(recipe("A Varnish tier"), varnish)

    def fetch(method, number):
        connection = http.client.HTTPConnection(site.url.removeprefix("http://"), timeout=20)
        connection.request(method, f"/object?{number}")
        response = connection.getresponse()
        assert response.status == 200
        found = response.getheader("X-Instance"), response.read()
        connection.close()
        return found

    # An odd number, so that a URL meets each replica in turn.
    numbers = range(CLIENTS + 1)
    first = [fetch("GET", number) for number in numbers]
    assert set(first) == {(name, b"1") for name in "abc"}
    assert [fetch("GET", number) for number in numbers] == first
    for number, (instance, _) in zip(numbers, first, strict=True):
        fetch("PURGE", number)
        assert fetch("GET", number) == (instance, b"2")
