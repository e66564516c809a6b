"""Settings whose cost `benches/duel` measures, against the same requests with the setting off."""

import contextlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from http.client import HTTPConnection

from tools.errors import ToolError

from .deployment import Deployment
from .fetch import TIMEOUT_SECONDS
from .load import Requests
from .workloads import KEY_HEADER, KEYS, WORKLOADS, Workload

_SYSTEM_PROMPT = "Be brief, and say when you do not know.\n" * 100
_LATER_TURNS = [{"role": role, "content": "x" * 1000} for role in ("assistant", "user") * 2]


@dataclass(frozen=True)
class Feature:
    settings: Mapping[str, object]
    requests: Callable[[Deployment], Requests] = lambda _: Requests()
    workload: Workload = WORKLOADS["small"]


def _tagged_ids(deployment: Deployment) -> Requests:
    connection = HTTPConnection(str(deployment.listen), timeout=TIMEOUT_SECONDS)

    def tagged(key: str) -> str:
        connection.request("GET", "/", headers={KEY_HEADER: key})
        with connection.getresponse() as response:
            response.read()
            if (found := response.getheader(KEY_HEADER, key)) == key:
                raise ToolError("the id was not tagged")
            return found

    with contextlib.closing(connection):
        return Requests(keys=tuple(map(tagged, KEYS)))


def _conversations(_deployment: Deployment) -> Requests:
    opening = [{"role": "system", "content": _SYSTEM_PROMPT}, {"role": "user", "content": "$KEY"}]
    return Requests(body=json.dumps({"model": "m", "messages": opening + _LATER_TURNS}))


FEATURES = {
    # As with MCP, every request has a tag to check and every response an id to tag.
    "session": Feature(
        {"session": dict.fromkeys(["issued", "returned"], f"header:{KEY_HEADER}")},
        _tagged_ids,
        replace(WORKLOADS["small"], echoes_key=True),
    ),
    "chat": Feature({"key": "chat"}, _conversations),
    "hold_keys": Feature({"hold_keys": "on"}),
}
