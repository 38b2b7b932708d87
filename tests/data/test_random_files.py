import runpy
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
FUZZ = runpy.run_path(str(EXPERIMENTS / "fuzz_files.py"))


@pytest.mark.parametrize("seed", range(60))
def test_claims_written_in_a_random_form_come_back_equal(tmp_path, seed):
    FUZZ["round_trip"](seed, tmp_path / "claims")


def test_damaged_files_end_in_a_result_or_a_refusal(tmp_path):
    endings = {FUZZ["survive"](seed, tmp_path / "claims") for seed in range(120)}
    assert endings == {"read", "refused"}
