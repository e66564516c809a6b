"""Reading Prometheus's text format without installing a parser."""


def parse(text: str) -> dict[str, float]:
    """Each series' value, by its name and labels as written."""
    lines = (line.rpartition(" ") for line in text.splitlines() if line and line[0] != "#")
    return {series: float(value) for series, _, value in lines}


def total(samples: dict[str, float], name: str) -> float:
    return sum(value for series, value in samples.items() if series.partition("{")[0] == name)
