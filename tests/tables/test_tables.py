"""Files as people save them give the same tasks as a clean table."""

import contextlib
import csv
import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dkn import Categorical, DKNWarning, Integer, Real, read_tasks
from botorch_dkn.written.numbers import read_numbers
from tests.helpers import MIXED


def clean():
    table = pd.DataFrame(MIXED.to_dicts(MIXED.sample(36, 0)))
    table["gain"] = table["gain"].round(4)
    table["mode"] = table["mode"].replace({"eco": "éco", "normal": "None"})
    table.insert(0, "rig", np.repeat(["Köln", "Nîmes", "NA"], 12))
    return table.assign(cost=np.random.default_rng(0).normal(0, 900, 36).round(2))


CLEAN = clean()
TEXT = CLEAN.to_csv(index=False)


def read(source, **options):
    return read_tasks(source, **{"task": "rig", "outcome": "cost"} | options)


def quietly(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DKNWarning)
        return read(source, **options)


def assert_clean(tasks):
    assert [task.name for task in tasks] == ["Köln", "Nîmes", "NA"]
    assert [name.lower() for name in tasks.space.names] == ["gain", "horizon", "mode"]
    settings = [list(s.values()) for task in tasks for s in task.space.to_dicts(task.X)]
    assert settings == CLEAN[["gain", "horizon", "mode"]].to_numpy().tolist()
    assert torch.cat([task.Y[:, 0] for task in tasks]).tolist() == CLEAN["cost"].tolist()


def test_kinds_bounds_and_scales_are_found_and_reported():
    tasks = read(CLEAN)
    assert_clean(tasks)
    assert tasks.space == (
        Real("gain", CLEAN["gain"].min(), CLEAN["gain"].max(), log=True),
        Integer("horizon", CLEAN["horizon"].min(), CLEAN["horizon"].max()),
        Categorical("mode", ["None", "fast", "éco"]),
    )
    assert "3 tasks" in str(tasks)
    assert "log scale" in str(tasks)


GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
TEXTS = {
    **{
        code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "mac": TEXT.replace("\n", "\r").encode("mac_roman"),
    "gzip": gzip.compress(TEXT.encode()),
    "stray byte": b"Log \xff\x00\n" + TEXT.encode(),
    "semicolons": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "tabs": CLEAN.to_csv(index=False, sep="\t", lineterminator="\r\n"),
    "aligned": CLEAN.to_string(index=False),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "titles": "Commissioning log\noutcome,cost\n,,,,\n" + TEXT + "\nExported by the PLC\n",
    "empty rows": TEXT.replace("\n", "\n,,,,\n\n"),
    "trailing commas": TEXT.replace("\n", ",,\n"),
    "header case": TEXT.replace(
        "rig,gain,horizon,mode,cost", " RIG , Gain,Horizon ,Mode, Cost (EUR)"
    ),
    "units row": TEXT.replace("cost\n", "cost\n,dB,steps,,EUR\n"),
    "repeated header": TEXT.replace("\nNA,", "\nrig,gain,horizon,mode,cost\nNA,", 1),
    "total": TEXT + "Total,,,,12.5\n",
    "pandas index": CLEAN.to_csv(),
    "index saved twice": CLEAN.reset_index().rename(columns={"index": "Unnamed: 0"}).to_csv(),
    "R row names": CLEAN.to_csv(index_label=False),
    "thousands": CLEAN.assign(cost=CLEAN["cost"].map("{:,.2f}".format)).to_csv(index=False),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(form, tmp_path):
    content = TEXTS[form]
    (path := tmp_path / "log.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert_clean(quietly(path))


@pytest.mark.parametrize(
    ("code", "names"),
    [("cp1251", ["Первый стенд", "Второй стенд"]), ("cp932", ["第一試験装置", "第二試験装置"])],
)
def test_other_code_pages_are_guessed_aloud(code, names, tmp_path):
    table = CLEAN.drop(columns="mode").assign(rig=np.repeat(names, 18))
    table.to_csv(path := tmp_path / "log.csv", index=False, encoding=code)
    with pytest.warns(DKNWarning, match="not clean UTF-8"):
        assert [task.name for task in read(path)] == names
    assert [task.name for task in read(path, encoding=code)] == names


def test_workbooks_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "offset.xlsx") as book:
        pd.DataFrame({"About": ["Our rigs"]}).to_excel(book, sheet_name="Cover", index=False)
        CLEAN.to_excel(book, sheet_name="Log", startrow=3, startcol=2)
    CLEAN.set_index(["rig", "gain"]).to_excel(tmp_path / "merged.xlsx")
    CLEAN.astype(str).to_excel(tmp_path / "text.xlsx", index=False)
    CLEAN.astype({"mode": "category", "horizon": "Int64"}).set_index("rig").to_parquet(
        tmp_path / "a.pq"
    )
    for path in tmp_path.iterdir():
        assert_clean(quietly(path))


def test_a_file_or_a_sheet_for_each_task(tmp_path):
    parts = {name: rows.drop(columns="rig") for name, rows in CLEAN.groupby("rig", sort=False)}
    (folder := tmp_path / "logs").mkdir()
    (folder / "~$lock.xlsx").write_text("owner")
    with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
        for name, rows in parts.items():
            rows.to_excel(book, sheet_name=name, index=False)
            rows.rename(columns=str.upper if name == "NA" else str).to_csv(folder / f"{name}.csv")
    assert_clean(read(tmp_path / "all.xlsx", task=None))
    assert_clean(read([folder / f"{name}.csv" for name in parts], task=None))
    assert [task.name for task in read(folder, task=None)] == ["Köln", "NA", "Nîmes"]


def test_clutter_is_left_out_aloud():
    rng = np.random.default_rng(1)
    clutter = {
        "run": np.tile(np.arange(12), 3),
        "lap": np.arange(36) + 100,
        "when": pd.date_range("2025-01-01", periods=36, freq="h").strftime("%d.%m.%Y %H:%M"),
        "logged": 1.7e9 + rng.random(36).cumsum() * 1e4,
        "Operator": rng.choice(["day shift", "night shift"], 36),
        "what happened": [f"remark {i}" for i in range(36)],
        "Overshoot (%)": rng.random(36),
        "rig size": np.repeat([1.0, 2.5, 4.0], 12),
    }
    table = pd.concat([pd.DataFrame(clutter), CLEAN], axis=1).assign(wear=rng.random(36))
    with pytest.warns(DKNWarning, match="Left out") as caught:
        tasks = read(table)
    assert_clean(tasks)
    assert len(caught) == 1
    assert list(tasks.left_out) == [*clutter, "wear"]
    assert read(table, parameters=["wear", "GAIN"]).space.names == ["gain", "wear"]


def test_a_result_with_an_unknown_name_is_pointed_out():
    table = CLEAN.copy()
    table.insert(4, "wobble", np.log(table["gain"]) ** 3)
    with pytest.warns(DKNWarning, match="Took 'wobble' for tuned"):
        read(table)


def test_one_typo_costs_one_row():
    table = CLEAN.astype({"horizon": object})
    table.loc[4, "horizon"] = "1O"
    with pytest.warns(DKNWarning, match="'horizon' are left out: row 5"):
        tasks = read(table)
    assert isinstance(tasks.space[1], Integer)
    assert [len(task) for task in tasks] == [11, 12, 12]


def test_a_slip_in_a_category_is_mended_or_pointed_out():
    table = CLEAN.copy()
    rows = table.index[table["mode"] == "fast"]
    table.loc[rows[:3], "mode"] = ["FAST ", "fast.", "ｆａｓｔ"]
    assert_clean(read(table))
    table.loc[rows[0], "mode"] = "fsat"
    with pytest.warns(DKNWarning, match="'fsat' once"):
        read(table)


def test_a_conditional_parameter_keeps_its_rows():
    with pytest.warns(DKNWarning, match="'horizon' applies only when 'mode'"):
        tasks = read(CLEAN.assign(horizon=CLEAN["horizon"].where(CLEAN["mode"] != "fast")))
    assert sum(map(len, tasks)) == 36


def test_a_given_space_overrides():
    space = [Categorical("horizon", range(31)), Real("gain", 0, 200)]
    task = read(CLEAN, space=space)[0]
    assert task.X.tolist() == CLEAN[["horizon", "gain"]][:12].to_numpy().tolist()
    with pytest.raises(ValueError, match="'Köln', parameter 'mode' has the unknown category"):
        read(CLEAN, space=[Categorical("mode", ["fast"])])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        (TEXT.replace("cost", "costs"), "Did you mean 'costs'"),
        ("rig;gain;cost\na;1,250;3\na;2,500;4\n", "1250 or 1.25. Give the decimal mark"),
        ("rig,gain,cost\na,1,3\na,2,5,4\n", "Row 3.*quotation marks"),
        ('rig,gain,cost\na,1,3\n"a,2,4\nb,1,1\n', "Row 3.*never closed"),
        ("rig,gain,gain,cost\na,1,2,3\na,2,4,4\n", "two columns named 'gain'"),
        ("rig,gain,cost\na,1,bad\na,2,good\n", "no numbers"),
        ("PK\x03\x04 cut short", "damaged"),
        ("rig,gain,cost\n" + "\n" * 2_100_000, "limit is 2,000,000"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_is_explained(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "log.csv")


def test_a_stray_cell_far_away_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "rig", 1
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(ValueError, match="limit"):
        read(tmp_path / "log.xlsx")


@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 2)), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]),
    st.sampled_from(["{}", "{} €", " {} ms", '="{}"']),
)
def test_numbers_are_read_in_any_locale(values, marks, pattern):
    local = str.maketrans(",.-", marks + "−")
    cells = [pattern.format(f"{value:,.2f}".translate(local)) for value in values]
    found = read_numbers(pd.Series(cells, dtype=object), None, [], "", [])
    assert found.values.tolist() == values


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "log.csv"


PIECES = st.sampled_from(
    [b",", b"\n", b'"', b";", b"1e999", b"-", b"cost", b"0", b"\xff", b"1e308"]
)


@settings(max_examples=120)
@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 30), PIECES | st.binary(max_size=3))))
def test_any_bytes_give_tasks_or_a_value_error(scratch, edits):
    content = TEXT.encode()[:200]
    for place, length, patch in edits:
        content = content[:place] + patch + content[place + length :]
    scratch.write_bytes(content)
    with contextlib.suppress(ValueError):
        tasks = quietly(scratch)
        assert tasks
        assert all(task.X.shape == (len(task), len(tasks.space)) for task in tasks)
