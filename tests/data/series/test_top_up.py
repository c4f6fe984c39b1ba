"""A series of releases: selections are nested, their sizes are public, and whatever would leak is refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.series.candidates import candidates_of
from jaxcpi.data.series.chain import RECORD, continue_selection, open_earlier
from jaxcpi.errors import InputError

FORMAT_2 = Path(__file__).parents[2] / "format2"
ASKED = {"secret": "late=yes", "between": (0.3, 0.7)}


def month(number, rate=0.5, rows=1000):
    """``x`` tells the rows apart."""
    generator = np.random.default_rng(number)
    late = generator.permutation(rows) < round(rate * rows)
    cells = {
        "x": generator.normal(late),
        "age": generator.normal(42, 10, rows).round(),
        "late": np.where(late, "yes", "no"),
    }
    return pd.DataFrame(cells | {"region": generator.choice(["north", "south"], rows)})


def joined(*frames):
    return pd.concat(frames, ignore_index=True)


def with_ids(frame):
    return frame.assign(loan=[f"L{round(x * 1e12)}" for x in frame["x"]])


def sides(rows):
    return rows["late"].value_counts().to_dict()


@pytest.fixture
def release(tmp_path):
    """Runs ``equalize``, by default after the release before."""
    names = []

    def run(frame, after=-1, **options):
        out = tmp_path / f"{len(names)}.csv"
        first = {"after": names[after]} if names else ASKED | {"seed": 0}
        rows = jaxcpi.equalize(frame, out=out, **first | options)
        names.append(out)
        return rows

    return run


@given(st.lists(st.tuples(st.integers(40, 300), st.floats(0, 1)), min_size=2, max_size=4), st.integers(0, 2**16))
def test_selections_are_nested_and_their_sizes_are_public(tmp_path_factory, months, seed):
    folder, table, before = tmp_path_factory.mktemp("series"), month(seed, rows=2000), set()
    for number, (rows, rate) in enumerate([(0, 0), *months]):
        table = joined(table, month(seed + number + 1, rate, rows)).sample(frac=1, random_state=number)
        options = {"after": folder / f"{number - 1}.csv"} if number else ASKED | {"seed": seed}
        chosen = jaxcpi.equalize(table, out=folder / f"{number}.csv", **options)
        assert sides(chosen) == dict.fromkeys(("yes", "no"), len(table) * 3 // 10)
        assert before <= set(chosen["x"]) <= set(table["x"]) and chosen["x"].is_unique
        before = set(chosen["x"])


def test_new_rows_come_first_and_a_retry_gets_the_same_ones(release):
    old, table = release(month(0)), joined(month(0), month(1))
    new = release(table)
    assert (set(new["x"]) - set(old["x"])) <= set(month(1)["x"])
    assert release(table[::-1], after=0, seed=5).equals(new) and release(table).equals(new)
    assert 0.4 < new["x"][:300].isin(old["x"]).mean() < 0.6


def test_rows_are_recognized_in_another_format_and_duplicates_are_counted(release, tmp_path):
    table = month(0).assign(x=lambda frame: frame["x"].round(1), age=lambda frame: frame["age"] // 20)
    old = release(table)
    other = table[::-1].astype({"x": "float32", "age": int}).assign(region=lambda frame: frame["region"].str.upper())
    other[other.columns[::-1]].to_parquet(tmp_path / "table.parquet")
    new = release(tmp_path / "table.parquet").assign(x=lambda frame: frame["x"].round(1))
    assert table.duplicated().mean() > 0.4
    assert sorted(new[["x", "age", "late"]].to_numpy().tolist()) == sorted(
        old[["x", "age", "late"]].to_numpy().tolist()
    )


def test_a_fork_is_refused_also_through_a_second_partners_release(release):
    release(month(0))
    release(month(0))
    release(joined(month(0), month(1)), after=1)
    for earlier in (0, 1):
        with pytest.raises(InputError, match=r"already continued with another table, in .*2\.csv"):
            release(joined(month(0), month(2)), after=earlier)
    assert len(release(month(0), after=0)) == 600


def test_rows_that_were_dropped_return_before_any_other(release):
    first = release(table := month(0))
    smaller = release(table[table["x"].isin(first["x"]) | (table.index % 2 == 0)])
    assert set(smaller["x"]) < set(first["x"]) == set(release(table)["x"])


def test_deleted_rows_are_replaced(release):
    first, second = release(month(0)), release(month(0)[100:])
    assert sides(second) == {"yes": 270, "no": 270} and second["x"].isin(first["x"]).mean() > 0.95


def test_a_sliding_window_needs_ids_which_a_series_can_take_up(release):
    months = [with_ids(month(number)).assign(day=pd.Timestamp(2024, number + 1, 1)) for number in range(3)]
    first = release(joined(*months[:2]))
    with pytest.raises(InputError, match="1,000 rows of the earlier table are missing, and 1,000 are new"):
        release(joined(*months[1:]))
    assert set(release(joined(*months[:2]), id="loan")["x"]) == set(first["x"])
    second = release(joined(*months[1:]))
    assert sides(second) == sides(first)
    assert set(second["x"]) - set(months[2]["x"]) == set(first["x"]) - set(months[0]["x"])


def test_with_ids_cells_may_change_but_not_the_secret(release):
    first = release(table := with_ids(month(0)), id="loan")
    assert set(release(table.assign(age=table["age"] + 1))["loan"]) == set(first["loan"])
    flipped = table.assign(late=table["late"].mask(table["loan"] == first.query("late == 'no'")["loan"].iloc[0], "yes"))
    with pytest.raises(InputError, match="1 of the selected IDs have another value of the secret"):
        release(flipped)


def test_a_month_outside_the_band_is_refused_only_where_a_column_shows_a_rows_age(release):
    old, new = (month(n, rate).assign(day=pd.Timestamp(2024, n + 1, 1)) for n, rate in enumerate((0.6, 0.1)))
    release(old)
    with pytest.raises(InputError, match=r"200 old ones would be added.*differ in 'day'"):
        release(joined(old, new))
    assert sides(rows := release(joined(old, new), drop="day")) == {"yes": 600, "no": 600} and "day" not in rows
    with pytest.raises(InputError, match="'day' would show which those are"):
        release(joined(old, new))


@pytest.mark.parametrize(
    "asked",
    [
        {"secret": "mean(age)", "between": (40, 44)},
        {"secret": ["late=yes", "region=north"], "between": [(0.3, 0.7), (0.4, 0.6)]},
    ],
    ids=["mean", "several"],
)
def test_means_and_several_secrets_add_raked_new_rows(release, asked):
    first = release(month(0, rows=4000), **asked)
    second = release(table := joined(month(0, rows=4000), month(1, 0.35, 2000)))
    added = second[~second["x"].isin(first["x"])]
    assert set(first["x"]) < set(second["x"]) and added["x"].isin(table["x"][4000:]).all()
    if asked["secret"] == "mean(age)":
        assert len(added) == 1280 and added["age"].mean() == pytest.approx(42, abs=0.05)
    else:
        assert sides(added) == {"yes": 384, "no": 384}
    with pytest.raises(InputError, match="these 500 are too few, or lie too far"):
        release(joined(table, month(2, 0.05, 500).assign(age=lambda frame: frame["age"] + 9)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"between": (0.4, 0.6)}, "has the band 30% to 70% for late=yes, and this one 40% to 60%"),
        ({"secret": "region=north"}, "needs the same secrets"),
        ({"secret": ["late=yes", "region=north"]}, "needs the same secrets"),
        ({"weight": "age"}, "same --weight"),
        ({"id": "pair"}, "--id cannot change"),
    ],
)
def test_the_terms_of_a_series_cannot_change(release, change, message):
    release(table := month(0).sort_values("late").assign(pair=np.arange(1000) // 2))
    with pytest.raises(InputError, match=message):
        release(table, **change)


def test_the_record_is_private_holds_no_cells_and_damage_is_found(release, tmp_path):
    release(table := with_ids(month(0)), id="loan")
    record = tmp_path / f"0.csv.{RECORD}"
    content = record.read_bytes()
    assert record.stat().st_mode & 0o077 == 0
    assert not any(text.encode() in content for text in ("north", *table["loan"][:50]))
    assert not any(x.tobytes() in content for x in table["x"].to_numpy()[:50])
    for damaged in (content[:500], b"", content[:900] + bytes(8) + content[908:]):
        record.write_bytes(damaged)
        with pytest.raises(InputError, match="is damaged"):
            release(table)


def test_a_file_of_rows_without_a_record_is_its_own_selection(release, tmp_path):
    first = release(month(0))
    (tmp_path / f"0.csv.{RECORD}").unlink()
    with pytest.raises(InputError, match="do not fit this secret and band"):
        release(month(0), secret="late=yes", between=(0.2, 0.7))
    assert set(first["x"]) < set(release(joined(month(0), month(1)), **ASKED)["x"])


@pytest.mark.parametrize("job", ["estimator", "network"])
def test_an_older_releases_selection_is_rebuilt_from_its_seed(job):
    table, earlier = pd.read_csv(FORMAT_2 / "table.csv"), open_earlier(FORMAT_2 / job)
    grown = joined(table, table[:600].assign(income=table["income"] + 1))

    def continued(frame, size):
        question = Question(secrets=("arrears=yes",), label="accepts", between=earlier.terms.between)
        return continue_selection(earlier, candidates_of(load_dataset(frame, question, None)), size).selection

    stored = json.loads((FORMAT_2 / job / "share" / "encoder.json").read_text())["columns"]
    rows = (selection := continued(grown, 1800)).rows
    assert selection.changes["dropped"] == 0 and len(rows) == 1080
    if job == "estimator":
        assert grown["age"][rows[rows < 1200]].mean() == pytest.approx(stored[0]["mean"], rel=1e-12)
    with pytest.raises(InputError, match="does not give its rows again"):
        continued(table[::-1], 1200)


def test_the_command_says_what_a_second_release_needs_and_carries_the_secret_over(tmp_path, capsys):
    month(0).to_csv(old := tmp_path / "old.csv", index=False)
    joined(month(0), month(1)).to_csv(new := tmp_path / "new.csv", index=False)
    assert main(["equalize", str(old), f"--out={tmp_path}/a.csv"]) == 2 and "--secret" in capsys.readouterr().err
    assert main(["equalize", str(old), "--secret=late=yes", f"--out={tmp_path}/a.csv"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "a.csv as --after" in text and "Nothing recalls an unprotected model" in text
    assert main(["equalize", str(new), f"--after={tmp_path}/a.csv", f"--out={tmp_path}/b.csv"]) == 0
    assert "keeps 600 of its rows, and adds 600." in " ".join(capsys.readouterr().out.split())
    assert len(pd.read_csv(tmp_path / "b.csv").merge(pd.read_csv(tmp_path / "a.csv"))) == 600


def test_weights_are_written_anew(tmp_path):
    table = month(0, 0.4).assign(w=lambda frame: np.where(frame["late"] == "yes", 1, 6.0))
    rows = jaxcpi.equalize(table, secret="late=yes", between=(0.05, 0.2), weight="w", out=tmp_path / "a.csv")
    for each in (rows, pd.read_csv(tmp_path / "a.csv")):
        assert each.value_counts(["late", "w"]).to_dict() == {("yes", 1): 200, ("no", 16): 200}
    assert set(jaxcpi.equalize(table, after=tmp_path / "a.csv")["x"]) == set(rows["x"])
    with pytest.raises(InputError, match="cannot continue a case-control sample"):
        jaxcpi.equalize(table[1:], after=tmp_path / "a.csv")
