"""What the commands and the estimators both say of a result."""

from thinwire.runs.result import RunReport


def empty_clusters(run: RunReport) -> str | None:
    if all(run.sizes):
        return None
    return (
        f"only {sum(map(bool, run.sizes))} of the {run.k} clusters got any rows; "
        "the data may have too few distinct rows"
    )
