"""The prior's file: round trips, the stored version 1, and damaged input."""

import json
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, meta_train
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.container import checksum, split
from botorch_dkn.prior.file import from_bytes, to_bytes
from tests.helpers import FIXTURES, MIXED, UNIT, bowl_tasks, mixed_costs, steep_tasks, tune

STORED = (FIXTURES / "prior-v1.safetensors").read_bytes()


def forecast(prior):
    X = prior.space.sample(5, 0)
    posterior = DKNModel(X[:2], X[:2, :1], prior=prior).posterior(X)
    return torch.cat([posterior.mean, posterior.variance])


def rewritten(change, content=STORED):
    """The stored file with its metadata changed and a checksum to match."""
    header, data = split(content)
    metadata = header["__metadata__"]
    del metadata["sha256"]
    change(metadata)
    metadata["sha256"] = checksum(metadata, data)
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


@pytest.mark.parametrize("name", ["prior", "mixed_prior", "paper_recipe_prior"])
def test_a_saved_prior_is_the_same_prior(request, name, tmp_path):
    prior = request.getfixturevalue(name)
    prior.save(path := tmp_path / "prior.safetensors")
    loaded = DKNPrior.load(path)
    assert (str(loaded), loaded.space, loaded.recipe) == (str(prior), prior.space, prior.recipe)
    assert torch.allclose(forecast(loaded), forecast(prior), rtol=1e-6)
    with safetensors.safe_open(path, "pt") as file:
        assert file.metadata()["format_version"] == "5"


def test_version_1_opens_whole():
    prior = DKNPrior.load(FIXTURES / "prior-v1.safetensors")
    assert (prior.space, prior.minimize, prior.outcome) == (MIXED, True, "cost")
    stored = json.loads((FIXTURES / "prior-v1.json").read_text())
    curves, embedding = learned_by(prior).outcomes[0](
        MIXED.encode(torch.tensor(stored["X"]).double())
    )
    assert curves.flatten().tolist() == pytest.approx(stored["curves"], abs=1e-6)
    assert embedding.covariance(embedding).flatten().tolist() == pytest.approx(stored["kernel"])
    assert tune(DKNOptimizer(prior), mixed_costs, 3, candidates=MIXED.sample(300, 0)) < 1.3


def test_version_1_with_a_twin_opens_whole():
    (outcome,) = learned_by(DKNPrior.load(FIXTURES / "prior-v1-twin.safetensors")).outcomes
    stored, units = json.loads((FIXTURES / "prior-v1-twin.json").read_text()), outcome.units
    curves = units.center + units.scale * outcome(torch.tensor(stored["X"], dtype=float))[0]
    assert curves.flatten().tolist() == pytest.approx(stored["curves"], abs=1e-6)
    assert units.warp(torch.tensor([0.0, 2.0, 50.0])).tolist() == pytest.approx(stored["warped"])
    tensors = safetensors.torch.load_file(FIXTURES / "prior-v1-twin.safetensors")
    assert torch.equal(outcome.twin.network.weights["weight0"], tensors["network.weight0"])
    again = from_bytes(
        to_bytes(learned_by(DKNPrior.load(FIXTURES / "prior-v1-twin.safetensors"))), ""
    )
    assert torch.equal(again.outcomes[0].twin.summary.expansion, tensors["memory.expansion"])


def test_a_custom_encoder_is_supplied_on_loading(tmp_path):
    def encoder(width=8):
        return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Dropout(), torch.nn.Tanh())

    prior = meta_train(steep_tasks(4), bounds=UNIT, encoder=encoder(), steps=10)
    prior.save(path := tmp_path / "prior.safetensors")
    loaded = DKNPrior.load(path, encoder=encoder())
    assert torch.allclose(forecast(loaded), forecast(prior))
    with pytest.raises(ValueError, match="encoder=module"):
        DKNPrior.load(path)
    with pytest.raises(ValueError, match="architecture"):
        DKNPrior.load(path, encoder=encoder(9))


def test_a_failed_save_leaves_the_old_file(prior, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (path := tmp_path / "prior.safetensors").write_bytes(STORED)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        prior.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [STORED]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "truncated"),
        (STORED[:-100], "truncated"),
        (b"rig,kp,cost\n1,2,3\n", "not a safetensors file"),
        (safetensors.torch.save({"w": torch.ones(1)}), "not a botorch_dkn prior"),
        (rewritten(lambda metadata: metadata.update(format_version="6")), "upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_explained(content, message):
    with pytest.raises(ValueError, match=message):
        from_bytes(content, "file")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge").open("wb") as file:
        file.truncate(2**34)
    with pytest.raises(ValueError, match="limit"):
        DKNPrior.load(path)


@settings(max_examples=200)
@given(st.integers(0, len(STORED) - 1), st.binary(max_size=8))
def test_damage_is_refused_or_changes_nothing(place, patch):
    try:
        contents = from_bytes(STORED[:place] + patch + STORED[place + len(patch) :], "file")
    except ValueError:
        return
    assert to_bytes(contents) == to_bytes(from_bytes(STORED, "file"))


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5), st.lists
)


@settings(max_examples=120)
@given(st.sampled_from(["space", "recipe", "outcome", "training"]), st.integers(0, 50), ANYTHING)
@example("space", 49, 2.0**64)
def test_any_metadata_is_refused_or_gives_finite_predictions(section, which, value):
    def change(metadata):
        fields = json.loads(metadata[section])
        entry = fields[which % 3] if section == "space" else fields
        entry[sorted(entry)[which % len(entry)]] = value
        metadata[section] = json.dumps(fields)

    try:
        prior = DKNPrior(from_bytes(rewritten(change), "file"))
    except ValueError:
        return
    X = prior.space.sample(2, 0)
    assert DKNModel(X[:0], X[:0, :1], prior=prior).posterior(X).variance.isfinite().all()
    assert "DKNPrior" in str(prior)


@settings(max_examples=100)
@given(st.sampled_from(["warp", "sign", "best", "width", "center", "scale"]), ANYTHING)
@example("best", False)
def test_any_twin_is_refused_or_can_guide_a_trial(key, value):
    def change(metadata):
        twin = json.loads(metadata["twin"])
        (twin if key in twin else twin["warp"])[key] = value
        metadata["twin"] = json.dumps(twin)

    content = rewritten(change, (FIXTURES / "prior-v1-twin.safetensors").read_bytes())
    try:
        optimizer = DKNOptimizer(DKNPrior(from_bytes(content, "file")))
    except ValueError:
        return
    optimizer.tell(UNIT, [40.0, 30.0])
    assert optimizer.ask(candidates=UNIT / 2 + 0.25).shape == (1, 2)


def test_version_2_opens_whole():
    prior = DKNPrior.load(FIXTURES / "prior-v2.safetensors")
    assert (prior.outcomes, prior.context) == (["y", "load"], ["age", "payload", "site"])
    stored, learned = json.loads((FIXTURES / "prior-v2.json").read_text()), learned_by(prior)
    found = [part(UNIT)[0].flatten().tolist() for part in learned.outcomes]
    assert found == [pytest.approx(curves, abs=1e-6) for curves in stored["curves"][:2]]
    assert (learned.failure is None) == (len(stored["curves"]) == 2)
    assert DKNOptimizer(prior, context={"payload": 4}).predict(UNIT).notna().all(axis=None)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_later_version_opens_whole(version):
    prior = DKNPrior.load(path := FIXTURES / f"prior-v{version}.safetensors")
    stored, again = safetensors.torch.load_file(path), to_bytes(learned_by(prior))
    stored = {"failure.accidents": torch.zeros(())} | stored  # it is new in version 5
    assert {name: t.tolist() for name, t in safetensors.torch.load(again).items()} == {
        name: t.tolist() for name, t in stored.items() if not name.endswith("spans")
    }
    assert version < 5 or again == path.read_bytes()
    low, high = (DKNOptimizer(prior, context={"payload": p}) for p in (2.0, 8.0))
    assert low.ask()[0, 1] + 0.2 < high.ask()[0, 1]
    runs, fails = low.predict([[0.3, 0.3], [0.98, 0.3]])["chance_within_limits"]
    assert runs > 0.9 > 0.5 > fails


@pytest.mark.parametrize("minimize", [None, False])
def test_directed_says_whether_a_direction_was_stated(minimize):
    prior = meta_train(bowl_tasks(2), minimize=minimize, steps=1)
    metadata = split(to_bytes(learned_by(prior)))[0]["__metadata__"]
    assert json.loads(metadata["directed"]) == (minimize is not None)


def layers(activation=torch.nn.ReLU):
    return torch.nn.Sequential(torch.nn.Linear(2, 12), activation())


@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("other", [torch.nn.Tanh, torch.nn.GELU])
def test_other_encoder_code_is_refused(version, other):
    path = FIXTURES / f"prior-v{version}-encoder.safetensors"
    assert DKNOptimizer(DKNPrior.load(path, encoder=layers())).ask().isfinite().all()
    with pytest.raises(ValueError, match="other code than this encoder's"):
        DKNPrior.load(path, encoder=layers(other))


def test_other_encoder_code_is_refused_under_the_papers_recipe_and_in_a_run(tmp_path):
    prior = meta_train(bowl_tasks(2), bounds=UNIT, recipe="paper", encoder=layers(), steps=2)
    DKNOptimizer(prior).save(path := tmp_path / "run.dkn")
    with pytest.raises(ValueError, match="other code than this encoder's"):
        DKNOptimizer.load(path, encoder=layers(torch.nn.LeakyReLU))


def test_lazy_layers_are_trained_from_the_seed_and_load(tmp_path):
    def lazy():
        return torch.nn.Sequential(torch.nn.LazyLinear(6), torch.nn.LazyBatchNorm1d())

    encoder, state = lazy(), torch.get_rng_state()
    first, second = (meta_train(bowl_tasks(3), bounds=UNIT, encoder=encoder, steps=5) for _ in "12")
    first.save(path := tmp_path / "prior.safetensors")
    assert torch.equal(forecast(DKNPrior.load(path, encoder=encoder)), forecast(second))
    assert encoder[0].has_uninitialized_params()
    assert torch.equal(state, torch.get_rng_state())


def test_options_may_be_numpy_numbers():
    plain = {"steps": 5, "hidden": (8, 8), "nu": 1.5, "encoder_lr": 0.5, "learned_mean": False}
    numpy = {name: np.array(value)[()] for name, value in plain.items()}
    numpy |= {"encoder_lr": np.float32(0.5), "seed": np.int32(0)}
    priors = (meta_train(bowl_tasks(3), bounds=UNIT, **options) for options in (plain, numpy))
    assert len({to_bytes(learned_by(prior)) for prior in priors}) == 1
