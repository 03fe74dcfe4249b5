"""What the protocols that send real rows owe to the sites, and to the user."""

from typing import Any

from thinwire_coordinator.protocols.low_rank.problem import Problem


def withheld(problem: Problem, what: str) -> str | None:
    """Known before any site is asked, so that the others' rows do not leave in vain."""
    sites = zip(problem.run.servers, problem.layout.sites, strict=True)
    if names := [name for name, site in sites if site.withholds_raw]:
        return f"{what} sends real rows, and server {', '.join(names)} withholds raw data"
    return None


def bytes_a_row(problem: Problem) -> float:
    """For an average row of the whole matrix."""
    return sum(site.shipping_bytes for site in problem.layout.sites) / problem.n


def disclose(problem: Problem, count: int, how: str) -> dict[str, Any]:
    """Leaves a note, and returns the report's facts."""
    problem.run.note(f"{count:,} of the {problem.n:,} rows left the sites as they are: {how}")
    return {"revealed_rows": count}
