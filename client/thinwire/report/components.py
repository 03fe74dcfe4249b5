"""The sections on a PCA's or SVD's components: their sizes, entries and accuracy."""

import numpy as np

from thinwire.models.components import Components
from thinwire.models.statements import accuracy_columns, error_statement
from thinwire.report import charts
from thinwire.report.markup import Html, caption, section, table, tag
from thinwire.runs.result import Result, RunReport
from thinwire_common.arrays import Array

_MOST_COMPONENTS = 50
_MOST_UNFOLDED = 10  # a longer table would push the plots off the first screens


def variance(result: Result) -> Html:
    run = result.run
    fractions = np.array(run.explained_variance_ratio, float)
    columns = {
        "component": [str(index + 1) for index in range(len(fractions))],
        "singular value": [f"{value:.6g}" for value in run.singular_values],
        "share": [f"{fraction:.2%}" for fraction in fractions],
        "running total": [f"{total:.2%}" for total in fractions.cumsum()],
        "variance": [f"{value:.6g}" for value in run.explained_variance],
        **accuracy_columns(run),
    }
    errors = _share_errors(run)
    plots = (
        charts.by_component(f"Share of the {whole(result)}", fractions, _percent, "first", errors),
        charts.by_component("Running total", fractions.cumsum(), _percent, "second"),
    )
    figures = table(list(columns), zip(*columns.values(), strict=True), "numbers")
    if len(fractions) > _MOST_UNFOLDED:
        figures = tag("details", tag("summary", "The figures for each component"), figures)
    meaning = caption(
        "The error bars, variance errors and angles estimate how far each component is from that "
        "of an exact computation on the pooled data. They say nothing of sampling error."
    )
    plotted = tag("div", *plots, class_="plots")
    return section("Scree plot", plotted, figures, "" if errors is None else meaning)


def _share_errors(run: RunReport) -> Array | None:
    """A model of the first release has none."""
    if not hasattr(run, "explained_variance_errors"):
        return None
    if not (kept := sum(run.explained_variance)):
        return None
    errors = np.array(run.explained_variance_errors, float)
    shares: Array = np.fmin(errors / kept * sum(run.explained_variance_ratio), 1)
    return shares


def accuracy(run: RunReport) -> Html:
    return section(
        "Accuracy",
        tag("p", " ".join(error_statement(run)), class_="statement" + " missed" * has_missed(run)),
        caption(
            "The residual is the sum of squares that the components leave unexplained. Components "
            "with nearly equal shares can mix with each other while the residual stays small."
        ),
    )


def has_missed(run: RunReport) -> bool:
    return run.eps_reached is False or getattr(run, "angle_reached", None) is False


def largest_entries(result: Result, top: int) -> Html:
    model = Components.of(result)
    shown = zip(model.vectors[:_MOST_COMPONENTS], result.run.explained_variance_ratio, strict=False)
    cards = [
        tag(
            "article",
            tag("h3", f"Component {number} ", tag("small", f"{fraction:.1%}")),
            _largest(vector, model, top),
        )
        for number, (vector, fraction) in enumerate(shown, 1)
    ]
    rest = f" These are the first {len(cards)} components." * (len(cards) < len(model.vectors))
    return section(
        "Largest entries",
        caption(
            "A component is a vector of length 1, with an entry for each column. Columns of "
            f"one sign rise together.{rest} For every entry, run ",
            tag("code", "thinwire export"),
            ".",
        ),
        tag("div", *cards, class_="cards"),
    )


def _largest(vector: Array, model: Components, top: int) -> Html:
    order = (-abs(vector)).argsort(kind="stable")[:top]
    rows = [
        (
            model.column_name(index),
            charts.signed_bar(vector[index] / (abs(vector[order[0]]) or 1)),
            f"{vector[index]:+z.3f}",
        )
        for index in order
    ]
    return table((), rows, "entries")


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"


def whole(result: Result) -> str:
    return "variance" if result.task == "pca" else "sum of squares"
