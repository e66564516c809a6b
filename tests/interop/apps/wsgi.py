"""A WSGI application that describes each request in JSON."""

import hashlib
import json
import os
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    seen = {name: value for name, value in environ.items() if isinstance(value, str)}
    seen["name"] = os.environ["NAME"]
    seen["digest"] = hashlib.sha256(environ["wsgi.input"].read()).hexdigest()
    body = json.dumps(seen).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
