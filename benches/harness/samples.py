"""What one measurement yields, and the figures derived from it."""

from dataclasses import dataclass, field

from .load import Load
from .usage import CpuTime
from .workloads import Workload


@dataclass(frozen=True)
class TrafficSample:
    load: Load
    cpu: CpuTime
    warm_up_errors: int
    # Shows whether the proxy really kept its upstream connections. Probes count too.
    origin_connections: int

    @property
    def errors(self) -> int:
        return self.load.socket_errors + self.load.bad_statuses + self.warm_up_errors

    @property
    def rate(self) -> float:
        return self.load.requests / self.load.seconds

    @property
    def cpu_us(self) -> float:
        return self.cpu.nanoseconds / 1000 / self.load.requests

    @property
    def user_us(self) -> float:
        ticks = self.cpu.user_ticks + self.cpu.system_ticks
        return self.cpu_us * self.cpu.user_ticks / max(ticks, 1)

    @property
    def system_us(self) -> float:
        return self.cpu_us - self.user_us

    @property
    def busy(self) -> float:
        return self.cpu.nanoseconds / 1e9 / self.load.seconds

    def __str__(self) -> str:
        return f"{self.rate:,.0f} requests/s, {self.cpu_us:.1f} µs, {self.errors} errors"


@dataclass(frozen=True)
class IdleSample:
    connections: int
    resident_before: int
    resident_after: int
    errors: int

    @property
    def kib_each(self) -> float:
        return (self.resident_after - self.resident_before) / 1024 / self.connections

    def __str__(self) -> str:
        return f"{self.kib_each:.2f} KiB a connection, {self.errors} errors"


Sample = TrafficSample | IdleSample


@dataclass
class Outcome:
    """One workload. A proxy has either a sample for every round, or a failure."""

    workload: Workload
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def errors(self, label: str) -> int:
        return sum(sample.errors for sample in self.samples.get(label, []))
