"""A Prometheus server, run from the config and rules in grafana/."""

import contextlib
import http.client
import json
import time
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from tools import debian
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from tools.process import Server

from .dashboard import GRAFANA

SCRAPE_SECONDS = 0.25


class Prometheus(Server):
    """Scrapes each job's addresses, and nothing that the shipped config names."""

    def __init__(self, folder: Path, jobs: Mapping[str, Sequence[str]]) -> None:
        config = yaml.safe_load((GRAFANA / "prometheus.yaml").read_text())
        interval = f"{SCRAPE_SECONDS * 1000:.0f}ms"
        config["global"] |= {"scrape_interval": interval, "evaluation_interval": interval}
        config["rule_files"] = [str(GRAFANA / name) for name in config["rule_files"]]
        (shipped,) = config["scrape_configs"]
        config["scrape_configs"] = [
            shipped | {"job_name": job, "static_configs": [{"targets": list(addresses)}]}
            for job, addresses in jobs.items()
        ]
        (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
        self._address = f"{LOOPBACK}:{free_port()}"
        self._targets = sum(map(len, jobs.values()))
        flags = [
            "--config.file=prometheus.yaml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={self._address}",
        ]
        super().__init__("prometheus", [debian.program("prometheus"), *flags], folder)

    def api(self, route: str, parameters: Mapping[str, object]) -> Any:
        connection = http.client.HTTPConnection(self._address, timeout=20)
        with contextlib.closing(connection):
            connection.request("GET", f"/api/v1/{route}?{urllib.parse.urlencode(parameters)}")
            answer = connection.getresponse()
            body = answer.read().decode()
        if answer.status == http.HTTPStatus.SERVICE_UNAVAILABLE:
            raise ConnectionError("Prometheus is not ready")
        if answer.status != http.HTTPStatus.OK:
            raise ToolError(f"{route} {parameters} gave {answer.status}: {body}")
        return json.loads(body)["data"]

    def query(self, query: str, at: float | None = None) -> dict[str, float]:
        """Values by their labels' values, which are joined in order of label name."""
        result = self.api("query", {"query": query, "time": at or time.time()})["result"]
        return {_series_name(it["metric"]): float(it["value"][1]) for it in result}

    def query_range(self, query: str, start: float, end: float) -> dict[str, list[float]]:
        """Like `query`, at `start` and every second after it."""
        result = self.api("query_range", {"query": query, "start": start, "end": end, "step": 1})
        return {
            _series_name(it["metric"]): [float(value) for _, value in it["values"]]
            for it in result["result"]
        }

    def wait_for_scrapes(self) -> float:
        """A moment at which every target's latest scrape is a good one, begun after this call."""
        fresh = f"count(up == 1 and timestamp(up) > {time.time()})"

        def settled() -> float | None:
            # Far enough back that no scrape still running can change the answer.
            moment = round(time.time() - 2 * SCRAPE_SECONDS, 3)
            return moment if self.query(fresh, moment) == {"": self._targets} else None

        return self.wait_until(settled, "Prometheus to scrape every target", timeout=40)


def _series_name(labels: Mapping[str, str]) -> str:
    return " ".join(labels[name] for name in sorted(labels.keys() - {"__name__", "job"}))
