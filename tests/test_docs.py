"""The docs' examples run, at a small size, and what the docs name exists."""

import doctest
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxcpi
from jaxcpi.api import options as arguments
from jaxcpi.api.options import settings_of
from jaxcpi.attacks.registry import ATTACKS
from jaxcpi.cli.main import build_parser, main
from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.fleet.influence import step as influence

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def examples(page):
    """Each block of Python, and each command as its words."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", PAGES[page].read_text(), re.DOTALL):
        if language == "python":
            yield code
        else:
            lines = code.replace("\\\n", "").splitlines()
            yield from (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxcpi "))


@pytest.mark.slow
def test_the_examples_on_the_invented_lender_run(tiny, tmp_path, monkeypatch):
    def small(options):
        given = {name: value for name, value in options.items() if value is not None}
        few = {"hidden": None, "shadows": 32, "selection": 16, "victims": 48}
        return settings_of(tiny | (few if given.keys() & {"estimator", "model", "train"} else {}) | given)

    monkeypatch.setattr(arguments, "settings_of", small)
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("guide", "extending", "README", "extraction", "scaling", "unlearning"):
        for example in examples(page):
            if isinstance(example, str):
                exec(example.replace("30_000", "12_000"), names)
            elif "loans.csv" in example:
                assert main(example) == 0, example
    assert (tmp_path / "predictions.csv").exists()


@pytest.mark.parametrize("page", PAGES)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    for example in examples(page):
        if isinstance(example, list):
            assert build_parser().parse_args(example).run
    for target, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if heading else []
        assert not heading or heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_docs_name_every_public_name_attack_and_defense():
    for page, names in (("reference", jaxcpi.__all__), ("method", ATTACKS), ("defenses", DEFENSES)):
        assert [name for name in names if not re.search(rf"[`.]{name}\b", PAGES[page].read_text())] == []


def test_the_building_blocks_exist():
    rows = re.findall(r"^\| `(jaxcpi\.[\w.]+)` \| (.*) \|$", PAGES["reference"].read_text(), re.MULTILINE)
    assert rows
    for module, names in rows:
        assert all(hasattr(import_module(module), name) for name in re.findall(r"\w+", names))


def test_the_example_of_hvp_runs():
    assert doctest.testmod(influence) == (0, 2)


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "research.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert "SolveInfo" in notebook.cells[-1].outputs[0].data["text/plain"]


@pytest.mark.slow
def test_the_toy_trainer_is_one_file_and_one_line(loans, tiny_flags, tmp_path):
    trainers = shutil.copytree(ROOT / "jaxcpi", tmp_path / "jaxcpi") / "trainers"
    (trainers / "centroids.py").write_text(list(examples("extending"))[-1])
    line = re.search(r"Add `(.*)` to `jaxcpi/trainers/table.py`", PAGES["extending"].read_text())[1]
    (trainers / "table.py").write_text(
        (trainers / "table.py").read_text().replace("TRAINERS = {", f"TRAINERS = {{{line},")
    )
    loans.to_csv(tmp_path / "loans.csv", index=False)

    def run(*words):
        flags = [flag for flag in tiny_flags if not flag.startswith("--hidden")]
        command = [sys.executable, "-m", "jaxcpi", *words, "loans.csv", *flags, "--estimator=centroids", "--json"]
        found = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True
        )
        assert found.returncode == 0, found.stderr
        return json.loads(found.stdout)

    assert "means of arrears" in run("audit")["secrets"][0]["statement"]["name"].replace("0, ", "").replace("1, ", "")
    protected = run("protect", "--out=out")
    assert protected["proof"] and protected["passes"] and "model.joblib" in protected["share"]["files"]
