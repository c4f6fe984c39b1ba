import pytest

from jaxcpi.cli.main import parse_arguments
from jaxcpi.errors import InputError

TABLES = """
label = "default"
max_cost = 0.01
quick = true
hidden = [8, 4]
drop = ["a", "-b"]
set = { rounds = 3 }

[[secret]]
secret = "default=1"
between = ["3%", "8%"]

[[secret]]
secret = "mean(age)"
within = "region=south"
between = [38, 45.5]
"""
FLAGS = [
    *("--label=default", "--max-cost=0.01", "--quick", "--hidden", "8", "4", "--drop=a", "--drop=-b", "--set=rounds=3"),
    *(
        "--secret=default=1",
        "--between",
        "3%",
        "8%",
        "--secret=mean(age)",
        "--within=region=south",
        "--between",
        "38",
        "45.5",
    ),
]


def parsed(tmp_path, text, *more, encoding="utf-8"):
    (tmp_path / "c.toml").write_text(text, encoding=encoding)
    return vars(parse_arguments(["protect", "t.csv", "--config", str(tmp_path / "c.toml"), *more])) | {
        "config": None,
        "run": None,
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_means_what_its_flags_mean(tmp_path, encoding):
    assert parsed(tmp_path, TABLES, encoding=encoding) == vars(parse_arguments(["protect", "t.csv", *FLAGS])) | {
        "run": None
    }


def test_flags_override_the_file_and_a_secret_takes_its_band_with_it(tmp_path):
    found = parsed(tmp_path, TABLES, "--drop", "c", "--max-cost=0.5", "--secret", "x=1")
    assert (found["drop"], found["max_cost"], found["secret"], found["between"]) == (["c"], 0.5, ["x=1"], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lable = 'y'", "Did you mean label"),
        ("label = ", "is not TOML"),
        ("quick = 'no'", "true or false"),
        ("[[secret]]\nsecret = 'a=1'\nlabel = 'y'", "above the first"),
        ("[[secret]]\nsecret = 'a=1'\nbetween = [0.1, 0.2]\n[[secret]]\nsecret = 'b=1'", "has no between"),
    ],
)
def test_a_faulty_file_gets_one_message(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parsed(tmp_path, text)
