"""The header rules, what each end sends for them to act on, and what the other must then see."""

from collections.abc import Mapping

RULES = {
    "request": {
        "remove": ["X-Debug"],
        "set": {"X-Real-IP": "{client_ip}"},
        "add": {"X-Trail": "proxy"},
    },
    "response": {
        "remove": ["X-Internal"],
        "set": {"X-Served-To": "{scheme} {client_ip}"},
        "add": {"X-Trail": "proxy"},
    },
}
FROM_CLIENT = {"X-Debug": "1", "X-Real-IP": "forged", "X-Trail": "client"}
FROM_ORIGIN = {"X-Internal": "1", "X-Served-To": "forged", "X-Trail": "origin"}

_WATCHED_BY_ORIGIN = ("x-real-ip", "x-forwarded-for", "x-forwarded-proto", "x-debug", "x-trail")


def seen_by_origin(headers: Mapping[str, str]) -> str:
    """This goes into the body, where even a client that cannot decode HPACK can check it."""
    return "|".join(headers.get(name, "") for name in _WATCHED_BY_ORIGIN)


def due_at_origin(scheme: str, client_ip: str) -> str:
    return f"{client_ip}|{client_ip}|{scheme}||client, proxy"


def due_at_client(scheme: str, client_ip: str) -> dict[str, str | None]:
    return {"X-Internal": None, "X-Served-To": f"{scheme} {client_ip}", "X-Trail": "origin, proxy"}
