"""The section that plots rows: score plots, biplots, and scores over time."""

import re
from dataclasses import dataclass

import numpy as np

from thinwire.models.components import Components
from thinwire.models.preparation import facts_of
from thinwire.report.colours import Colouring
from thinwire.report.markup import Html, caption, section, tag
from thinwire.report.scatter import MOST_DOTS, Plane
from thinwire.report.scored_rows import ScoredRows
from thinwire.runs.result import Result
from thinwire_common.arrays import Array

_MOST_SERIES = 4
_SERIES_HEIGHT = 200
_LONGEST_ARROW = 0.8  # of the distance to nearly the farthest row, to leave room for its name
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?: (\d\d):(\d\d))?")


@dataclass(frozen=True)
class Plotted:
    groups: list[ScoredRows]
    colouring: Colouring  # of all the groups' rows, in order
    axes: list[tuple[int, int]]  # pairs of components, from 0; empty for the default
    remarks: list[str]


def score_plots(result: Result, plotted: Plotted, top: int) -> Html:
    model, colouring = Components.of(result), plotted.colouring
    scores = np.concatenate([group.scores for group in plotted.groups])
    shares = result.run.explained_variance_ratio
    names = [f"component {index + 1} ({share:.1%})" for index, share in enumerate(shares)]
    is_grid = "grid" in facts_of(result.run)
    pairs = plotted.axes or [(0, 1)] * (len(names) > 1 and not is_grid)
    figures = [] if pairs else _series(plotted, scores, names)
    # In standard deviations, whether or not the model whitens.
    deviations = model.score_norms / np.sqrt(max(result.run.shape[0] - 1, 1))
    for pair in map(list, pairs):
        points, titles = scores[:, pair], [names[index] for index in pair]
        plane = Plane.around(points)
        figures.append(plane.figure("Score plot", titles, [plane.dots(points, colouring)]))
        standard = points / np.where(deviations[pair] > 0, deviations[pair], 1)
        figures.append(_biplot(standard, model.loadings[pair].T, model, titles, colouring, top))
    lines = [f"Each dot is one of {len(scores):,} rows."]
    if len(scores) > MOST_DOTS:
        lines.append("Where they crowd, one drawn at random stands for its neighbours.")
    if pairs:
        lines.append(
            "A biplot shows the scores in standard deviations, with an arrow for each of the "
            "columns that have the largest loadings. A loading is a component's entry times the "
            "standard deviation of its scores."
        )
    return section(
        "Scores",
        *(tag("p", remark, class_="statement") for remark in plotted.remarks),
        colouring.key,
        tag("div", *figures, class_="plots"),
        caption(" ".join(lines)),
    )


def _biplot(
    points: Array,
    loadings: Array,
    model: Components,
    titles: list[str],
    colouring: Colouring,
    top: int,
) -> Html:
    lengths = np.hypot(*loadings.T)
    longest = (-lengths).argsort(kind="stable")[:top]
    reach = _LONGEST_ARROW * np.percentile(np.hypot(*points.T), 99) or 1
    stretch = float(f"{reach / lengths.max():.2g}") if lengths.any() else 1
    tips = stretch * loadings[longest]
    plane = Plane.around(np.vstack([points, 1.2 * tips, [0, 0]]), same_units=True)
    arrows = plane.arrows(tips, [model.column_name(index) for index in longest])
    title = f"Biplot, with the loadings drawn {stretch:g} times their size"
    return plane.figure(title, titles, [plane.dots(points, colouring, 0.4), *arrows])


def _series(plotted: Plotted, scores: Array, names: list[str]) -> list[Html]:
    """The first components' scores against time, or else against the row's number."""
    years = _years([label for group in plotted.groups for label in group.labels or [""]])
    along = np.arange(1.0, len(scores) + 1) if years is None else years
    figures = []
    for column, name in zip(scores.T[:_MOST_SERIES], names, strict=False):
        points = np.column_stack([along, column])
        plane = Plane.around(points, _SERIES_HEIGHT)
        marks = [plane.dots(points, plotted.colouring)]
        if years is not None and len(np.unique(years)) == len(years) <= MOST_DOTS:
            marks.insert(0, plane.line(points[years.argsort()]))
        titles = "row" if years is None else "year", "score"
        figures.append(plane.figure(name.capitalize(), titles, marks))
    return figures


def _years(labels: list[str]) -> Array | None:
    """Near enough for a picture in any calendar, such as a climate model's of 360 days."""
    dates = [match.groups("0") for label in labels if (match := _DATE.match(label))]
    if len(dates) < len(labels):
        return None
    year, month, day, hour, minute = np.array(dates, float).T
    years: Array = year + (month - 1 + (day - 1 + (hour + minute / 60) / 24) / 31) / 12
    return years
