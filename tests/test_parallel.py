import os
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import microreserve as mr
from microreserve.errors import FitError, InputError, MicroreserveWarning
from microreserve.families import FAMILIES
from microreserve.parallel import map_jobs


def test_results_and_warnings_do_not_depend_on_the_workers():
    def job(seed):
        if seed == 3:
            warnings.warn("three", MicroreserveWarning, stacklevel=1)
        draws = torch.randn(100_000, generator=torch.Generator().manual_seed(seed))
        return float(draws.sum()), torch.get_num_threads(), os.getpid()

    results, ticks = {}, []
    torch.set_num_threads(2)
    try:
        for jobs in (1, 2):
            with pytest.warns(MicroreserveWarning, match="three"):
                results[jobs] = map_jobs(job, range(6), jobs=jobs, progress=lambda: ticks.append(1))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert [each[:2] for each in results[1]] == [each[:2] for each in results[2]]
    assert {each[1] for each in results[1]} == {1} and len(ticks) == 12
    assert os.getpid() not in {each[2] for each in results[2]}


def test_a_worker_that_dies_is_a_failed_fit():
    with pytest.raises(FitError, match="worker died"):
        map_jobs(os._exit, [1, 1], jobs=2)


def test_errors_come_through():
    with pytest.raises(ZeroDivisionError):
        map_jobs(lambda each: 1 / each, [1, 0])
    with pytest.raises(InputError, match="`jobs` must be"):
        map_jobs(abs, [1], jobs=0)
    assert map_jobs(abs, [], jobs=-1) == []


def test_a_family_defined_in_a_script_works_by_name_in_workers(monkeypatch):
    script = """
import dataclasses
import microreserve as mr

@dataclasses.dataclass(frozen=True)
class Mine(mr.families.LogNormal):
    name = "mine"
"""
    monkeypatch.setitem(FAMILIES, "mine", None)  # so that it is forgotten afterwards
    exec(script, {"__name__": "__main__"})
    frame = pd.DataFrame({"paid": np.random.default_rng(0).lognormal(size=200)})
    ranking = mr.compare(["exponential", "mine"], frame, "paid", jobs=2)
    assert ranking["model"].tolist() == ["mine", "exponential"] and ranking["converged"].all()
    scores = map_jobs(lambda x: mr.Regression(x).fit(frame, "paid").aic_, ["mine"] * 2, jobs=2)
    assert scores == pytest.approx([ranking["aic"][0]] * 2)
