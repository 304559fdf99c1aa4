"""`botorch-dkn status`, against the optimiser that it describes."""

import json
from html.parser import HTMLParser

import pytest

from botorch_dkn import Categorical, DKNOptimizer, Real
from botorch_dkn.cli import main
from botorch_dkn.run.advice import advice_on
from tests.helpers import machine, tune


@pytest.fixture
def status(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, code=0):
        found, said = main(["status", *words]), capsys.readouterr()
        assert found == code, said.err
        return json.loads(said.out) if "--format=json" in words else said.err if code else said.out

    return call


def test_it_states_the_optimizers_answer(rich_prior, status, tmp_path):
    optimizer = DKNOptimizer(rich_prior, constraints=["load <= 0.5"])
    tune(optimizer, machine, 6)
    optimizer.tell([0.1, 0.9], float("nan"))
    optimizer.ask()
    optimizer.save("run.dkn")
    optimizer.trials.drop(columns=["origin", "feasible"]).to_csv("trials.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for table in ([], ["trials.csv"]):
        found = status("run.dkn", *table, "--tolerance=0.1", "--format=json")
        x, forecast = optimizer.recommend()
        assert list(found["parameters"].values()) == pytest.approx(x.tolist())
        y = found["outcomes"]["y"]
        assert y["lower_90"] < y["predicted"] == pytest.approx(forecast, abs=1e-6)
        assert found["chance_near_optimum"] == pytest.approx(
            optimizer.chance_near_optimum(0.1), abs=0.01
        )
        assert found["constraints"]["load <= 0.5"] > 0.5
        assert found["importance"] == pytest.approx(optimizer.importance().to_dict())
        assert found["trials"] == {"running": 1, "completed": 6, "failed": 1, "cancelled": 0}
    assert "You can stop" in status("run.dkn", "--tolerance=0.5")
    assert (
        "measure again"
        in advice_on(found | {"chance_near_optimum": 1, "constraints": {"c": 0.6}})[1]
    )
    assert "More trials may pay" in status("run.dkn", "--tolerance=1e-6")
    assert status("run.dkn", "--fixed=b=0.5", "--format=json")["parameters"]["b"] == 0.5
    assert "positive" in status("run.dkn", "--tolerance=0", code=1)
    assert "would overwrite" in status("run.dkn", "trials.csv", "--report=trials.csv", code=1)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_before_any_trial_and_with_several_objectives(rich_prior, status, tmp_path):
    rich_prior.save("prior")
    found = status("prior", "--tolerance=0.1", "--format=json", "--report=empty.html")
    assert (found["parameters"], found["chance_near_optimum"]) == (None, 0)
    assert "no answer yet" in (tmp_path / "empty.html").read_text()
    (tmp_path / "t.csv").write_text("a,b,y,load\n.7,.3,1,.7\n.3,.3,.4,.3\n.7,.8,.1,.7\n")
    found = status("prior", "t.csv", "--objective=y, -load", "--format=json", "--report=front.html")
    assert [each["trial"] for each in found["front"]] == [0, 1]


def test_drift_is_a_flag_of_both_commands(rich_prior, status, tmp_path, capsys):
    rich_prior.save("prior")
    rows = [
        f"{a},.33,{1 - 4 * (a - 0.68) ** 2 - drop},{a}"
        for drop in (0, 0.6)
        for a in (0.3, 0.5, 0.7)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["a,b,y,load", *rows]))
    assert main(["suggest", "prior", "t.csv", "--drift", "--save=run.dkn"]) == 0
    capsys.readouterr()
    for words in (["prior", "t.csv", "--drift"], ["run.dkn"]):
        found = status(*words, "--format=json")
        assert found["changed"] == ["y"]
        assert found["outcomes"]["y"]["predicted"] == pytest.approx(0.4, abs=0.05)


def test_the_page_is_self_contained_and_users_text_stays_text(status, tmp_path):
    nasty = "<script>alert(1)</script> $\\x{"
    space = [Real(nasty, 0, 1), Categorical("mode", ["<b>", '"><img src=x>'])]
    optimizer = DKNOptimizer(None, space=space, outcomes=["<i>cost"], context={"<u>": "<hr>"})
    tune(optimizer, lambda X: X.sum(-1, keepdim=True), 5)
    optimizer.save("run.dkn")
    status("run.dkn", "--tolerance=0.1", "--report=page.html")
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed((tmp_path / "page.html").read_text())
    assert not {"script", "b", "i", "u", "hr", "link"} & {tag for tag, _ in tags}
    pictures = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(pictures) >= 3
    assert all(source.startswith("data:image/png") for source in pictures)
    assert text.index(nasty) < text.index("Progress") < text.index("Trials")
