"""Lays out the report. A section appears if the model has what it shows."""

import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from thinwire.models.components import TASKS
from thinwire.models.preparation import facts_of, sentences
from thinwire.report import charts, components
from thinwire.report.maps import maps
from thinwire.report.markup import Html, caption, section, table, tag
from thinwire.report.score_plots import Plotted, score_plots
from thinwire.report.traffic import traffic
from thinwire.runs.result import Result, RunReport
from thinwire.text import degrees
from thinwire_common import __version__
from thinwire_data.prepare.stored import from_model

_TITLES = {"pca": "Principal components", "svd": "Truncated SVD"}
_MOST_LISTED = 40
_SHOWN_ELSEWHERE = {
    "bytes",
    "rounds",
    "shipping_bytes",
    "task",
    "shape",
    "servers",
    "notes",
    "preparation",
}
_SHOWN_BY_COMPONENT = {
    "singular_values",
    "explained_variance",
    "explained_variance_ratio",
    "explained_variance_errors",
    "component_angles",
    "tied",
}
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def render(result: Result, name: str, top: int, plotted: Plotted | None = None) -> str:
    """`top` is the number of columns that are named for each component, and in a biplot."""
    title = _TITLES.get(result.task, f"thinwire {result.task}")
    if result.task in TASKS:
        parts = [
            components.variance(result),
            drawn := maps(result),
            score_plots(result, plotted, top) if plotted else Html(),
            Html() if drawn else components.largest_entries(result, top),
            components.accuracy(result.run),
        ]
    else:
        parts = [_spectrum(result), _contents(result)]
    body = tag(
        "main",
        tag("h1", title),
        caption(name),
        _headlines(result),
        _cautions(result),
        *parts,
        _preparation(result),
        _notes(result.run),
        _facts(result.run),
        traffic(result.run),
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
    if result.task in TASKS:
        kept = _about(run, "explained_variance_ratio") + f"{sum(run.explained_variance_ratio):.1%}"
        figures.append((kept, f"of the {components.whole(result)}, at k = {run.k}"))
        if angles := getattr(run, "component_angles", None):
            figures.append((degrees(max(angles)), "worst angle error, estimated"))
    cards = (tag("div", tag("b", value), tag("span", what)) for value, what in figures)
    return tag("div", *cards, class_="headlines")


def _cautions(result: Result) -> Html:
    """What a reader of the first screen alone should not miss."""
    run, lines = result.run, []
    if result.task in TASKS and components.has_missed(run):
        lines.append("The run did NOT reach the accuracy that was asked for; see Accuracy below.")
    kind = "statement missed" if lines else "caption"
    if count := len(getattr(run, "notes", ())):
        lines.append(
            f"The run left {count:,} note{'s' * (count > 1)} on the data; see Notes below."
        )
    return tag("p", " ".join(lines), class_=kind) if lines else Html()


def _preparation(result: Result) -> Html:
    facts, steps = facts_of(result.run), sentences(result.run)
    if result.task == "pca":
        is_scaled = (result.arrays["scale"] != 1).any()
        scaled = " and divided by its standard deviation" if is_scaled else ""
        steps.append(f"Each column was centred on its mean over all sites{scaled}.")
    if not steps:
        return Html()
    lists = (pair for step in from_model(facts, {}) for pair in step.details().items())
    rows = [(title, ", ".join(names)) for title, names in lists if names]
    return section("Preparation", _listed(steps), table((), rows, "facts") if rows else "")


def _notes(run: RunReport) -> Html:
    notes = getattr(run, "notes", ())
    return section("Notes", _listed(notes)) if notes else Html()


def _listed(lines: Sequence[str]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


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
    if run.task in TASKS:
        hidden |= _SHOWN_BY_COMPONENT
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


def _about(run: RunReport, figure: str) -> str:
    return "≈ " * (figure in getattr(run, "estimates", ()))
