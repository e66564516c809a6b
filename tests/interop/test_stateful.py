"""Replication and relay over nginx's WebDAV module, a process for each node."""

import contextlib
import http.client
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support.data import KIB, noise
from support.nginx import Nginx, StartNginx
from support.offline import Offline
from support.ringway import Ringway, StartRingway

NODES = 5
# A few are large enough for ringway to hold them in a file.
OBJECTS = {f"/files/{n}": noise(200 * KIB + n if n % 40 == 0 else 20 + n) for n in range(200)}
WRITERS = 4
MAX_WRITES_EACH = 5000


class Client:
    """One kept connection to ringway."""

    def __init__(self, proxy: Ringway, cleanup: contextlib.ExitStack) -> None:
        self._connection = http.client.HTTPConnection(proxy.address, timeout=20)
        cleanup.callback(self._connection.close)

    def put(self, key: str, value: bytes) -> int:
        """How many copies were acknowledged; one where nothing is replicated."""
        answer, _ = self._ask("PUT", key, value)
        assert answer.status in (201, 204), f"PUT {key} gave {answer.status}"
        return int(answer.headers.get("X-Ringway-Copies", 1))

    def put_all(self, objects: dict[str, bytes]) -> set[int]:
        return {self.put(key, value) for key, value in objects.items()}

    def delete(self, key: str) -> int:
        return self._ask("DELETE", key)[0].status

    def get(self, key: str) -> bytes | int:
        """The value, or else the status."""
        answer, body = self._ask("GET", key)
        return body if answer.status == 200 else answer.status

    def unreadable(self, objects: dict[str, bytes]) -> list[str]:
        return [key for key, value in objects.items() if self.get(key) != value]

    def rewrite(self, keys: Iterable[str]) -> None:
        for key in keys:
            value = self.get(key)
            assert isinstance(value, bytes), f"GET {key} gave {value}"
            self.put(key, value)

    def _ask(
        self, method: str, key: str, body: bytes | None = None
    ) -> tuple[http.client.HTTPResponse, bytes]:
        self._connection.request(method, key, body)
        answer = self._connection.getresponse()
        return answer, answer.read()


@pytest.fixture
def nodes(nginx: StartNginx) -> list[Nginx]:
    return [nginx() for _ in range(NODES)]


def listed(nodes: list[Nginx]) -> list[dict[str, str]]:
    # Named, so that placement does not depend on the ports.
    return [{"name": f"n{n}", "address": node.address} for n, node in enumerate(nodes)]


def on_disk(nodes: list[Nginx]) -> Counter[str]:
    return Counter(f"/files/{file.name}" for node in nodes for file in node.files.iterdir())


def relayed(proxy: Ringway) -> float:
    return proxy.metric("ringway_rerouted_total", reason="relay")


def join(proxy: Ringway, nodes: list[Nginx]) -> None:
    proxy.reload(upstreams=listed(nodes))
    proxy.wait_for_metric("ringway_upstream_healthy", len(nodes))


@pytest.mark.parametrize("victims", list(itertools.combinations(range(NODES), 2)), ids=str)
def test_three_copies_outlive_any_two_nodes(
    ringway: StartRingway,
    nodes: list[Nginx],
    cleanup: contextlib.ExitStack,
    victims: tuple[int, int],
) -> None:
    client = Client(ringway(key="path", upstreams=listed(nodes), replicate={"copies": 3}), cleanup)
    assert client.put_all(OBJECTS) == {3}
    assert on_disk(nodes) == dict.fromkeys(OBJECTS, 3)
    for victim in victims:
        nodes[victim].kill()
    assert client.unreadable(OBJECTS) == []


@pytest.mark.parametrize("victim", range(NODES))
def test_two_copies_outlive_a_node_killed_during_writes(
    ringway: StartRingway, nodes: list[Nginx], cleanup: contextlib.ExitStack, victim: int
) -> None:
    proxy = ringway(key="path", upstreams=listed(nodes), replicate={"copies": 2})
    acknowledged: dict[str, bytes] = {}
    enough = threading.Event()

    def write(writer: int, client: Client) -> None:
        for n in range(MAX_WRITES_EACH):
            if enough.is_set():
                return
            # Each key is written twice, so that a stale copy would show.
            key, value = f"/files/{writer}-{n // 2}", f"{writer}-{n}".encode() * 50
            assert client.put(key, value) == 2
            acknowledged[key] = value

    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write, n, Client(proxy, cleanup)) for n in range(WRITERS)]

        def wait_for_more_keys() -> None:
            goal = len(acknowledged) + 200
            proxy.wait_until(
                lambda: len(acknowledged) >= goal or any(it.done() for it in writers), "writes"
            )

        try:
            wait_for_more_keys()
            nodes[victim].kill()
            wait_for_more_keys()
        finally:
            enough.set()
    for writer in writers:
        writer.result()
    assert len(acknowledged) >= 400
    assert proxy.metric("ringway_upstream_failures_total", upstream=f"n{victim}") > 0
    assert Client(proxy, cleanup).unreadable(acknowledged) == []


@pytest.mark.parametrize("copies", [1, 2])
def test_two_nodes_join_with_no_miss_and_relays_end_with_the_rewrite(
    ringway: StartRingway, nodes: list[Nginx], cleanup: contextlib.ExitStack, copies: int
) -> None:
    proxy = ringway(
        key="path", upstreams=listed(nodes[:3]), replicate={"copies": copies}, relay={"hops": 2}
    )
    client = Client(proxy, cleanup)
    assert client.put_all(OBJECTS) == {copies}
    join(proxy, nodes)
    assert client.unreadable(OBJECTS) == []
    assert relayed(proxy) == pytest.approx(len(OBJECTS) * 2 / NODES, rel=0.25)

    client.rewrite(OBJECTS)
    before = relayed(proxy)
    assert client.unreadable(OBJECTS) == []
    assert client.get("/files/never-stored") == 404
    assert relayed(proxy) == before

    proxy.reload(relay="off")
    assert client.unreadable(OBJECTS) == []


@pytest.mark.parametrize("copies", [1, 2, 3])
def test_deleted_keys_stay_deleted_across_a_join(
    ringway: StartRingway, nodes: list[Nginx], cleanup: contextlib.ExitStack, copies: int
) -> None:
    proxy = ringway(
        key="path", upstreams=listed(nodes[:3]), replicate={"copies": copies}, relay={"hops": 2}
    )
    client = Client(proxy, cleanup)
    client.put_all(OBJECTS)
    early, moved, rewritten, kept = (list(OBJECTS)[n::4] for n in range(4))

    assert set(map(client.delete, early)) == {204}
    join(proxy, nodes)
    assert set(map(client.delete, moved)) == {204}
    client.rewrite(rewritten)
    assert set(map(client.delete, rewritten)) == {204}

    assert set(map(client.get, early + moved + rewritten)) == {404}
    assert set(on_disk(nodes)) == set(kept)
    assert client.unreadable({key: OBJECTS[key] for key in kept}) == []


def test_moving_to_the_default_scheme_as_the_migration_page_says(
    ringway: StartRingway,
    nodes: list[Nginx],
    cleanup: contextlib.ExitStack,
    binary: Path,
    tmp_path: Path,
    record_property: Callable[[str, object], None],
) -> None:
    old = {"key": "path", "upstreams": listed(nodes), "ring": {"scheme": "nginx"}}
    new = {**old, "ring": {"scheme": "ringway"}}
    moving = Offline(binary, tmp_path).moving_keys(old, new, OBJECTS)
    proxy = ringway(**old)
    client = Client(proxy, cleanup)
    client.put_all(OBJECTS)

    proxy.reload(**new, relay={"hops": 2})
    missed = client.unreadable(OBJECTS)
    assert missed, "the default number of hops should be too few"

    proxy.reload(relay={"hops": NODES - 1})
    before = relayed(proxy)
    assert client.unreadable(OBJECTS) == []
    assert relayed(proxy) - before == len(moving)
    record_property("keys", f"{len(OBJECTS)}, moved {len(moving)}, beyond two hops {len(missed)}")

    deleted = missed[0]
    assert (client.delete(deleted), client.get(deleted)) == (204, 404)
    kept = {key: value for key, value in OBJECTS.items() if key != deleted}
    client.rewrite(key for key in moving if key in kept)
    before = relayed(proxy)
    assert client.unreadable(kept) == []
    assert relayed(proxy) == before

    proxy.reload(relay="off")
    assert client.unreadable(kept) == []
