"""Features crossed at random. `DKN_SEEDS=300 pytest tests/crossed` tries more scenarios."""

import os

import pytest

from tests.crossed import fronts
from tests.crossed.scenario import Scenario

FRONTS = [fronts.in_python, fronts.on_the_command_line, fronts.in_ax, fronts.in_optuna]


@pytest.mark.parametrize("seed", range(int(os.environ.get("DKN_SEEDS", "16"))))
def test_every_front_keeps_what_was_asked(seed, tmp_path, recwarn, capsys):
    scenario = Scenario.drawn(seed)
    usable = [each for each in FRONTS if scenario.prior or each is not fronts.in_ax]
    batch = usable[(seed + seed // 4) % len(usable)](scenario, tmp_path)
    said = " ".join([capsys.readouterr().err, *(str(each.message) for each in recwarn)])
    scenario.check(batch, said)
