"""Lays out the report. A section appears if the model has what it shows."""

import json
from importlib import resources
from typing import Any

import numpy as np

from thinwire.models import components
from thinwire.models.statements import error_statement
from thinwire.report import charts
from thinwire.report.markup import Html, caption, section, table, tag
from thinwire.report.traffic import traffic
from thinwire.runs.result import Result, RunReport
from thinwire.text import size
from thinwire_common import __version__
from thinwire_common.arrays import Array

_TITLES = {"pca": "Principal components", "svd": "Truncated SVD"}
_MOST_COMPONENTS = 50
_MOST_LISTED = 40
_SHOWN_ELSEWHERE = {"bytes", "rounds", "shipping_bytes", "task", "shape", "servers"}
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def render(result: Result, name: str, top: int) -> str:
    """`top` is the number of loadings shown for each component."""
    title = _TITLES.get(result.task, f"thinwire {result.task}")
    if result.task in components.TASKS:
        parts = [_accuracy(result.run), _variance(result), _loadings(result, top)]
    else:
        parts = [_spectrum(result), _contents(result)]
    body = tag(
        "main",
        tag("h1", title),
        caption(name),
        _headlines(result),
        *parts,
        traffic(result.run),
        _facts(result.run),
        tag("footer", caption(f"Written by thinwire {__version__}.")),
    )
    style = Html(resources.files(__package__).joinpath("style.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", f"{title}: {name}"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n"


def _headlines(result: Result) -> Html:
    run, figures = result.run, []
    if shape := getattr(run, "shape", None):
        sides = " \N{MULTIPLICATION SIGN} ".join(f"{side:,}" for side in shape)
        figures.append((_about(run, "shape") + sides, "matrix"))
    partition = f", partition: {run.partition}" if hasattr(run, "partition") else ""
    figures.append((f"{run.servers}", f"site{'s' * (run.servers != 1)}{partition}"))
    if result.task in components.TASKS:
        kept = _about(run, "explained_variance_ratio") + f"{sum(run.explained_variance_ratio):.1%}"
        figures.append((kept, f"of the {_whole(result)}, at k = {run.k}"))
    figures.append((size(run.bytes.total), "on the wire"))
    cards = (tag("div", tag("b", value), tag("span", what)) for value, what in figures)
    return tag("div", *cards, class_="headlines")


def _accuracy(run: RunReport) -> Html:
    kind = "statement missed" if run.eps_reached is False else "statement"
    return section(
        "Error",
        tag("p", " ".join(error_statement(run)), class_=kind),
        caption(
            "The residual is the sum of squares that the components leave unexplained. Components "
            "with nearly equal shares can mix with each other while the residual stays small."
        ),
    )


def _variance(result: Result) -> Html:
    run = result.run
    fractions = np.array(run.explained_variance_ratio, float)
    figures = zip(
        run.singular_values, run.explained_variance, fractions, fractions.cumsum(), strict=True
    )
    rows = [
        (number, f"{value:.6g}", f"{variance:.6g}", f"{fraction:.2%}", f"{total:.2%}")
        for number, (value, variance, fraction, total) in enumerate(figures, 1)
    ]
    headers = ("component", "singular value", "variance", "share", "running total")
    plots = (
        charts.by_component(f"Share of the {_whole(result)}", fractions, _percent, "first"),
        charts.by_component("Running total", fractions.cumsum(), _percent, "second"),
    )
    return section(
        "Scree plot",
        tag("div", *plots, class_="plots"),
        tag("details", tag("summary", "The figures"), table(headers, rows, "numbers")),
    )


def _loadings(result: Result, top: int) -> Html:
    model = components.Components.of(result)
    shown = zip(model.vectors[:_MOST_COMPONENTS], result.run.explained_variance_ratio, strict=False)
    cards = [
        tag(
            "article",
            tag("h3", f"Component {number} ", tag("small", f"{fraction:.1%}")),
            _largest(vector, model.columns, top),
        )
        for number, (vector, fraction) in enumerate(shown, 1)
    ]
    rest = f" These are the first {len(cards)} components." * (len(cards) < len(model.vectors))
    return section(
        "Top loadings",
        caption(
            "The largest entries of each component, a vector of length 1. Columns of one sign "
            f"rise together.{rest} For every entry, run ",
            tag("code", "thinwire export"),
            ".",
        ),
        tag("div", *cards, class_="cards"),
    )


def _largest(vector: Array, columns: list[str] | None, top: int) -> Html:
    order = (-abs(vector)).argsort(kind="stable")[:top]
    rows = [
        (
            columns[index] if columns else f"column {index + 1}",
            charts.signed_bar(vector[index] / (abs(vector[order[0]]) or 1)),
            f"{vector[index]:+z.3f}",
        )
        for index in order
    ]
    return table((), rows, "loadings")


def _spectrum(result: Result) -> Html:
    for name in ("singular_values", "eigenvalues"):
        values = np.asarray(result.arrays.get(name, getattr(result.run, name, None) or ()), float)
        if values.ndim == 1 and len(values):
            title = name.replace("_", " ").capitalize()
            plot = charts.by_component(title, values.clip(0), "{:.3g}".format, "first")
            return section("Scree plot", tag("div", plot, class_="plots"))
    return Html()


def _contents(result: Result) -> Html:
    rows = [(name, _written(texts)) for name, texts in result.labels.items()]
    for name, array in result.arrays.items():
        small = array.ndim < 2 and array.size <= _MOST_LISTED
        rows.append((name, _written(array.tolist()) if small else f"shape {array.shape}"))
    return section("The model", table((), rows, "facts")) if rows else Html()


def _facts(run: RunReport) -> Html:
    hidden = set(_SHOWN_ELSEWHERE)
    if run.task in components.TASKS:
        hidden |= {"singular_values", "explained_variance", "explained_variance_ratio"}
    rows = [
        (key, _written(value))
        for key, value in run.to_json().items()
        if key not in hidden and value not in (None, [])
    ]
    return section("The run", table((), rows, "facts"))


def _written(value: Any) -> str:
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_LISTED:,} more" * (len(value) > _MOST_LISTED)
        items = (
            f"[{_written(v)}]" if isinstance(v, list) else _written(v) for v in value[:_MOST_LISTED]
        )
        return ", ".join(items) + more
    if isinstance(value, dict):
        return "{" + _written([f"{key}: {_written(item)}" for key, item in value.items()]) + "}"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"


def _about(run: RunReport, figure: str) -> str:
    return "≈ " * (figure in getattr(run, "estimates", ()))


def _whole(result: Result) -> str:
    return "variance" if result.task == "pca" else "sum of squares"
