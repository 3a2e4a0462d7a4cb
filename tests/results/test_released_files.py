"""Files that each release saved, one of each kind. They are never written again.

Each was saved from `tests.support.fits.one_of_each`, and `figures.json` has what `figures_in` then
read from it.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netreg as nr
from netreg.results._reported import content_of

FILES = sorted((Path(__file__).parents[1] / "fixtures").glob("saved_*/*.netreg"))
MEMBERS = [
    "params",
    "bse",
    "pvalues",
    "table",
    "mc_error",
    "counts",
    "between",
    "spread",
    "models",
    "residuals",
]


def figures_in(loaded):
    """Every table of a loaded result, and the decimal numbers that its summary prints."""
    found = {"printed": sorted(set(re.findall(r"\d+\.\d+", loaded.summary().as_text())))}
    for name in MEMBERS:
        try:
            values = getattr(loaded, name)
        except (AttributeError, nr.NetregError):
            continue
        if isinstance(values, pd.Series | pd.DataFrame):
            found[name] = values.to_csv()
    for name, effects in getattr(loaded, "effects", {}).items():
        found[f"effects of {name}"] = effects.head(20).to_csv()
    for number, components in enumerate(getattr(loaded, "decompositions", [])):
        found[f"decomposition {number}"] = components.table.to_csv()
    for call, analysis in getattr(loaded, "analyses", {}).items():
        found[call] = analysis.table.to_csv()
    return found


@pytest.mark.filterwarnings("ignore::netreg.NetregWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_of_the_release_opens_whole(path):
    expected = json.loads((path.parent / "figures.json").read_text())[path.stem]
    loaded = nr.load(path)
    found = figures_in(loaded)
    assert type(loaded).__name__ == expected.pop("class")
    # Decimals and layout may improve, so each printed number must be the rounding of one today.
    summary = loaded.summary(digits=14)
    text = summary.as_text() + summary.as_frame().to_csv() + found.get("table", "")
    if isinstance(loaded, nr.SavedResults):  # whose p-values print with three decimals
        text += "".join(block.frame.to_csv() for block in content_of(loaded).blocks)
    today = np.array(re.findall(r"\d+\.\d+(?:e-\d+)?", text.replace(",", " ")), float)
    for printed in expected.pop("printed"):
        step = 10.0 ** -len(printed.partition(".")[2])
        assert np.abs(today - float(printed)).min() <= 0.5001 * step, printed
    assert {name: found.get(name) for name in expected} == expected


def test_every_kind_has_a_file():
    for folder in {path.parent for path in FILES}:
        expected = json.loads((folder / "figures.json").read_text())
        found = [path.stem for path in FILES if path.parent == folder]
        assert found == sorted(expected) and len(found) > 20
