"""The manual's code and the examples, run as a reader would: in float32."""

import re
import runpy
from pathlib import Path

import jax
import pytest

import jacgm

ROOT = Path(__file__).parents[1]
MANUAL = [pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [ROOT / "README.md", *MANUAL], ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    with jax.enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


# What each example must achieve, as a test of its variables.
EXAMPLES = {
    "compressed_sensing": lambda v: abs(v["solution"].x - v["signal"]).max() < 0.05,
    "deblur": lambda v: v["psnr"](v["solution"].x) > v["psnr"](v["blurred"]) + 2,
    "dictionary_learning": lambda v: v["costs"][-1] < 0.6 * v["costs"][0],
    "lasso_path": lambda v: v["order"][:3].tolist() == [2, 8, 3],  # as in the LARS paper
    "matrix_completion": lambda v: (v["completed"] - v["digits"])[~v["seen"]].std() < 0.21,
    "qp_layer": lambda v: abs(v["G"] - v["hidden"]).max() < 0.01,
    "trend_filter": lambda v: v["solution"].converged and 3 <= len(v["knots"]) <= 30,
    "tune_weights": lambda v: v["errors"][-1][1] < 0.85 * v["errors"][0][1],
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_works_and_saves_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        assert EXAMPLES[script.stem](runpy.run_path(str(script)))
    assert (tmp_path / f"{script.stem}.png").exists()


def test_every_public_name_has_its_own_docstring():
    for module in (jacgm, jacgm.prox, jacgm.losses, jacgm.methods, jacgm.analysis, jacgm.plots):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
