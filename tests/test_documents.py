"""The docs' code, the notebooks and the built package all run."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys

import mogptk
import pandas as pd
import pytest
from helpers import ROOT, needs_recordings
from reproduce import execute

import mogptk_mohsm as mm
from mogptk_mohsm._evaluation.comparison import Comparison
from mogptk_mohsm._models.model import Model

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(
        path,
        id=path.stem,
        marks=[needs_recordings] * bool(re.search("gonu|eeg|quasar|well|wave|quake", path.stem)),
    )
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_in(page)], ids=lambda page: page.name
)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_in(page), str(page), "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_of_figures_is_empty(page):
    for name, table in re.findall(
        r"<!-- (?!end)(.*?) -->\n(.*?)<!-- end -->", page.read_text(), re.S
    ):
        rows = table.splitlines()[2:]
        assert rows and re.search(r"\d", "".join(rows)), f"run the benchmark that fills {name!r}"


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("path", NOTEBOOKS)
@pytest.mark.long
def test_notebooks_run(path, tmp_path):
    (folder := tmp_path / "notebooks").mkdir()
    outputs = [
        output
        for cell in execute(path, folder, quick=True).cells
        for output in cell.get("outputs", [])
    ]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.long
@pytest.mark.parametrize("origin", ["git URL", "wheel"])
def test_installs_and_runs_the_readme_outside_the_checkout(origin, tmp_path):
    def run(*command, folder=tmp_path, **environment):
        return subprocess.run(
            command,
            cwd=folder,
            env=os.environ | environment,
            check=True,
            capture_output=True,
            text=True,
        ).stdout

    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "mogptk_mohsm", source / "mogptk_mohsm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for step in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
        run("git", *step.split(), folder=source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    package = f"git+{source.as_uri()}"
    if origin == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, source)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package)
    assert "Backtest" in run(sys.executable, "-c", code_in(PAGES[0]), PYTHONPATH=str(site))
    script = (
        "import mogptk_mohsm as m; model = m.MOHSM(m.datasets.synthetic(n=9), 2);"
        "print(m.__file__, len(m.datasets._files.registry()), model.P)"
    )
    assert run(sys.executable, "-c", script, PYTHONPATH=str(site)).split() == [
        str(site / "mogptk_mohsm/__init__.py"),
        str(len(mm.datasets._files.registry())),
        "2",
    ]
    assert (site / "bin" / "mohsm").exists()


def public_callables():
    named = [getattr(mm, name) for name in mm.__all__]
    named += [getattr(part, name) for part in (mm.datasets, mm.paper) for name in part.__all__]
    for kind in (Model, Comparison, mm.PlainGP, mm.LinearInterpolation, mm.Imputer):
        named += [value for name, value in vars(kind).items() if not name.startswith("_")]
    return [value for value in named if inspect.isclass(value) or inspect.isfunction(value)]


@pytest.mark.parametrize("value", public_callables(), ids=lambda value: value.__qualname__)
def test_docstrings_give_every_argument(value):
    entries = re.findall(r"^\**([\w, ]+?)(?: : .*)?\n    ", inspect.getdoc(value), re.MULTILINE)
    arguments = set(inspect.signature(value).parameters) - {"self", "model"}
    assert arguments <= set(", ".join(entries).split(", "))


@pytest.fixture(scope="module")
def sensors_model():
    return mm.MOHSM(mm.read_table(ROOT / "data/sensors.csv")).fit(progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "value",
    [value for value in public_callables() if ">>>" in inspect.getdoc(value)],
    ids=lambda value: value.__qualname__,
)
def test_examples_in_docstrings_give_what_they_say(value, sensors_model, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {"pd": pd, "mogptk": mogptk, "mogptk_mohsm": mm, "model": sensors_model}
    names["dataset"] = mm.read_table("data/sensors.csv")
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(value), names, "", None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
