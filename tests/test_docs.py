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


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "research.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert "SolveInfo" in notebook.cells[-1].outputs[0].data["text/plain"]


@pytest.fixture
def extended(tmp_path, loans):
    """A copy of the package and its tests, with the files and registry lines that docs/extending.md says to add."""
    for folder in ("jaxcpi", "tests", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("format1", "format2"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    text = PAGES["extending"].read_text()
    for code, name in re.findall(r"```python\n([^`]*)```\s+(?:1\. )?Save it as `(.*?)`", text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code)
    for line, name in re.findall(r"Add `(.*)` to `(jaxcpi/\w+/registry.py)`", text):
        registry = r"(?m)^(ATTACKS|DEFENSES|TRAINERS|_FOLDERS)\b.* = [\[{]\n"
        source, found = re.subn(registry, rf"\g<0>    {line},\n", (tmp_path / name).read_text())
        assert found == 1, name
        (tmp_path / name).write_text(source)
    loans.to_csv(tmp_path / "loans.csv", index=False)
    return tmp_path


def python_in(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def jaxcpi_in(folder, *words):
    return json.loads(python_in(folder, "-m", "jaxcpi", *words, "--json"))


def without_hidden(flags):
    return [flag for flag in flags if not flag.startswith("--hidden")]


WRITE_TOY_FILES = """
from pathlib import Path

import pandas as pd

from jaxcpi.formats.toy.model import ToyClassifier, write
from tests.formats.written.write import FOLDER, NUMBERS, rows

table, labels = rows()
write(ToyClassifier().fit(table[NUMBERS].fillna(0), labels["binary"]), FOLDER / "toy-1-binary.toy")
loans = pd.read_csv("loans.csv")
inputs = loans[["savings", "income", "age"]].assign(arrears=(loans["arrears"] == "yes") * 1)
write(ToyClassifier(C=0.5, solver="newton-cholesky").fit(inputs, loans["accepts"]), Path("old.toy"))
"""


def test_the_toy_format_passes_the_contract_and_is_scanned_and_cleaned(extended, loans):
    python_in(extended, "-c", WRITE_TOY_FILES)
    assert "6 passed" in python_in(extended, "-m", "pytest", "-q", "tests/formats/test_contract.py", "-k", "toy")

    scanned = jaxcpi_in(extended, "scan", "old.toy", "--secret=mean(age)", "--clean=cleaned.toy")
    assert (scanned["kind"], scanned["rows"]) == ("toy", len(loans))
    assert scanned["secrets"][0]["low"] == pytest.approx(loans["age"].mean())
    assert not scanned["cleaned"]["leaks"] and "means" not in json.loads((extended / "cleaned.toy").read_text())


@pytest.mark.slow
def test_a_file_of_the_toy_format_is_replaced_by_a_protected_one(extended):
    python_in(extended, "-c", WRITE_TOY_FILES)
    question = ["--label=accepts", "--secret=arrears=yes", "--between", "30%", "70%", "--seed=0"]
    sizes = ["--quick", "--rows=512", "--shadows=16", "--selection=16", "--victims=48"]
    report = jaxcpi_in(extended, "protect", "loans.csv", "--model=old.toy", *question, *sizes, "--out=out")
    assert report["proof"] and report["passes"] and report["undefended"]["verdict"] == "leaks"
    old, new = (json.loads((extended / name).read_text()) for name in ("old.toy", "out/share/model.toy"))
    assert (new["inputs"], new["C"]) == (old["inputs"], 0.5)
    assert new["means"][-1] == 0.5 and old["means"][-1] < 0.45
    assert new["weights"][:3] == pytest.approx(old["weights"][:3], rel=0.5)
    assert jaxcpi_in(extended, "scan", "out/share")["proof"]


@pytest.mark.slow
def test_the_toy_defense_ships_its_own_rows(extended):
    contract = python_in(extended, "-m", "pytest", "-q", "tests/defenses/test_contract.py", "-k", "balanced and ships")
    assert "2 passed" in contract

    question = ["--label=accepts", "--secret=arrears=yes", "--between", "20%", "60%", "--seed=0"]
    sizes = ["--quick", "--shadows=16", "--selection=16", "--victims=48"]
    flags = [*question, *sizes, "--estimator=centroids", "--defense=balanced", "--out=out"]
    report = jaxcpi_in(extended, "protect", "loans.csv", *flags)
    # Of 12,000 rows, the band promises 2,400 in the group and 4,800 outside it. Equalize would keep all 7,200.
    assert report["proof"] and report["passes"] and report["model"]["rows"] == 2 * 2400
    assert "equally many rows from inside and outside" in (extended / "out/share/MODEL_CARD.md").read_text()


@pytest.mark.slow
def test_the_toy_trainer_and_the_toy_attack_are_one_file_and_one_line_each(extended, tiny_flags):
    flags = ["loans.csv", *without_hidden(tiny_flags), "--estimator=centroids"]
    audited = jaxcpi_in(extended, "audit", *flags)
    assert "means of arrears" in audited["secrets"][0]["statement"]["name"].replace("0, ", "").replace("1, ", "")
    assert "confidence" in [each["attack"] for each in audited["attacks"]]
    protected = jaxcpi_in(extended, "protect", *flags, "--out=out")
    assert protected["proof"] and protected["passes"] and "model.joblib" in protected["share"]["files"]
