"""`suggest`: the round trip through a trials file, and the words of a goal."""

import json

import pytest

from tests.helpers import facts_of


def test_pasted_suggestions_are_running_and_not_measured(suggest, tmp_path):
    header, *rows = suggest("-n", "2", "--format", "csv").out.splitlines()
    assert header.startswith("a,b,predicted,lower_90,upper_90,chosen_by,")
    assert header.endswith(",y,load")
    for top in (header + "\n", "b,a,y,load,notes\n"):
        (tmp_path / "trials.csv").write_text(top + "\n".join(rows))
        assert "0 finished trials, 0 failed, 2 running" in suggest("trials.csv").err


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_append_keeps_the_files_bytes_and_dialect(suggest, tmp_path, encoding):
    old = "rig;Größe;b;a;y;load\r\nnew;x;0,5;0,25;0,1;0,3\r\nold;x;0,1;0,1;-1;0,1".encode(encoding)
    (path := tmp_path / "trials.csv").write_bytes(old)
    said = suggest(
        "trials.csv", "--task", "new", "--append", "--bounds", "a=0:0.5:0.5", "--fixed", "b=0.25"
    )
    assert "1 finished trial," in said.err
    assert path.read_bytes().startswith(old)
    assert path.read_bytes().decode(encoding).endswith("\r\nnew;;0,25;0,5;;\r\n")
    assert "1 finished trial, 0 failed, 1 running" in suggest("trials.csv", "--task", "rig=new").err


def test_a_goal_and_facts_from_the_flags_or_the_file(suggest, tmp_path):
    goal = ["--constraint", "load <= 0.5", "--risk", "0.05", "--format", "json"]
    payload = facts_of(0.1)["payload"]
    (told,) = json.loads(suggest("--context", f"payload={payload}", *goal).out)
    assert told["parameters"] == pytest.approx({"a": 0.35, "b": 0.53}, abs=0.12)
    assert told["chance_within_limits"] >= 0.95
    (lightest,) = json.loads(suggest("--objective", "-load", "--format", "json").out)
    assert lightest["parameters"]["a"] < 0.05
    (tmp_path / "trials.csv").write_text(f"payload,a,b,y,load\n{payload},0.1,0.1,,\n")
    assert suggest("trials.csv").out == suggest("trials.csv", "--context", f"payload={payload}").out
    assert suggest("trials.csv").out != suggest("trials.csv", "--context", "payload=2").out


def test_an_error_gives_the_files_own_row(suggest, tmp_path):
    (tmp_path / "trials.csv").write_text("Log\n\na,b,y\n0.1,0.2,1\n0.3,oops,2\n")
    assert "'b' in row 5" in suggest("trials.csv", status=1).err


@pytest.mark.parametrize(
    ("row", "counts", "remark"),
    [
        ("0.5,0.4,running", "1 finished trial, 0 failed, 0 running", "count as completed"),
        (",0.4,", "0 failed, 1 running", ""),
        (",,done", "0 failed, 1 running", "have no result"),
        (",,Canceled", "0 failed, 0 running, 1 cancelled", ""),
        ("cancelled,,", "0 failed, 0 running, 1 cancelled", ""),
        ("unstable,,running", "1 failed, 0 running", "failed trial"),
    ],
)
def test_a_rows_status(suggest, tmp_path, row, counts, remark):
    (tmp_path / "trials.csv").write_text(f"a,b,y,load,status\n0.4,0.3,{row}\n")
    said = suggest("trials.csv").err
    assert counts in said
    assert remark in said


def test_an_outcome_of_the_goal_without_a_column_is_named(suggest, tmp_path):
    (tmp_path / "trials.csv").write_text("a,b,y,laod\n0.4,0.3,0.5,0.4\n")
    assert "'load' is constrained" in suggest("trials.csv", "--constraint", "load <= 0.5").err
    assert "'load' is an objective" in suggest("trials.csv", "--objective", "y, -load").err


def test_no_chance_is_shown_of_constraints_that_were_not_given(suggest, tmp_path):
    assert "chance" not in suggest().out
    assert "chance_within_limits" in suggest("--constraint", "load <= 0.5").out
    (tmp_path / "trials.csv").write_text("a,b,y,load\n0.4,0.3,0.5,0.4\n0.9,0.3,failed,\n")
    assert suggest("trials.csv").out.splitlines()[0].endswith("load_upper_90  chance_of_running")
    assert "chance_within_limits" in suggest("--format", "csv").out


@pytest.mark.parametrize("labels", [["1", "2"], ["A", "B"], ["rig 13", "rig 13"]])
def test_summary_rows_are_no_trials(suggest, tmp_path, labels):
    rows = [f"{labels[0]},0.2,0.2,0.1", f"{labels[1]},0.6,0.4,0.9", "Mean,0.4,0.3,0.5", "Max,1,1,1"]
    (tmp_path / "trials.csv").write_text("\n".join(["rig,a,b,y", *rows]))
    assert "Read 2 finished trials" in suggest("trials.csv").err


def test_an_unfamiliar_status_is_named_and_the_others_still_count(suggest, tmp_path):
    rows = ["0.2,0.2,0.1,done", "0.6,0.4,0.9,crashed", "0.4,0.3,0.5,on hold"]
    (tmp_path / "trials.csv").write_text("\n".join(["a,b,y,status", *rows]))
    said = suggest("trials.csv").err
    assert "'on hold'" in said
    assert "2 finished trials, 1 failed, 0 running" in said
