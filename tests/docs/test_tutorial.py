"""Runs the code in the tutorial, and checks what the tutorial says of it."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import ROOT
from tests.support.matrices import Oracle
from tests.support.pages import follow

DOCS = ROOT / "docs"


def test_the_tutorial_leads_to_named_components(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow(DOCS / "guide/tutorial.md")
    shelves = [set(shelf) for shelf in names["shelves"].values()]
    components = pd.read_csv("components.csv", index_col="column")
    assert [set(components[c].nlargest(5).index) for c in components] == shelves
    assert list(map(set, names["tops"])) == shelves
    assert all(
        f">{product}<" in Path("tastes.html").read_text("utf-8") for product in names["products"]
    )

    shops = ("north", "south", "east", "west")
    sales = pd.concat(pd.read_csv(f"{shop}.csv", dtype={"customer": str}) for shop in shops)
    whole = sales.pivot_table("quantity", "customer", "product", "sum", 0)[components.index]
    assert Oracle(whole.to_numpy(float), 3, centre=True).ratio(components.to_numpy().T) <= 1.01
    scores = pd.read_csv("scores.csv", dtype={"row": str}).set_index("row").sort_index()
    assert list(scores.index) == list(whole.index)
    np.testing.assert_allclose(scores, (whole - whole.mean()) @ components, atol=0.05)
