import json
import subprocess
import sys

import pytest

from jaxcpi.cli.main import main


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "private.csv"
    text = "Export\nâge;job;seen;y\n30,5;cook;01/02/2024;yes\n;Cook;03/02/2024;no\n50;nurse;;no\n9,5;?;;no\n"
    path.write_text(text, encoding="utf-8")
    return str(path)


def test_json_describes_the_table_and_names_no_path(path, capsys):
    assert main(["inspect", path, "--json", "--label", "y", "--secret", "job=cook", "--date-order", "dmy"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert (result["format"], result["rows"], result["rate"], result["label"]["rows"]) == (1, 4, 0.5, [3, 1])
    assert result["columns"][:3] == [
        {"name": "âge", "kind": "number", "missing": 1, "mean": 30, "min": 9.5, "max": 50},
        {"name": "job", "kind": "category", "missing": 1, "distinct": 2},
        {"name": "seen", "kind": "date", "missing": 2, "min": "2024-02-01T00:00:00", "max": "2024-02-03T00:00:00"},
    ]
    assert "private" not in out
    assert "Skipped 1 row(s) above the table" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--date-order dmy or --date-order mdy"),
        (["--kind", "seen"], "COL=KIND"),
        (["--kind", "seen=text"], "The kinds are"),
        (["--encoding", "klingon"], "Unknown encoding"),
        (["--columns", "a,b"], "has 4 column(s)"),
    ],
)
def test_bad_input_exits_with_one_line(path, capsys, flags, message):
    assert main(["inspect", path, *flags]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_terminal_markup_stays_text(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("\x1b[2Jname,n\n" + "[red]x[/red],1\n\x1b]0;y\x07,2\n" * 3 + "plain text,3\n" * 40)
    assert main(["inspect", str(tmp_path / "t.csv"), "--label", "\x1b[2Jname"]) == 0
    out = capsys.readouterr().out
    assert out.replace("\n", "").isprintable()
    assert "[red]x[/red]" in out
    assert "\\x1b[2Jname" in out


def test_reading_a_csv_file_imports_nothing_heavy(path):
    code = "import sys; from jaxcpi.cli.main import main; print(main(sys.argv[1:]), *sys.modules)"
    command = [sys.executable, "-c", code, "inspect", path, "--json", "--date-order", "dmy"]
    status, *modules = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()[-1].split()
    assert status == "0"
    assert not {"jax", "scipy", "sklearn", "onnx", "python_calamine", "obstore", "matplotlib"} & set(modules)
