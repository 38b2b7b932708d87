import os
import warnings

import pytest
import torch

from microreserve.errors import FitError, InputError, MicroreserveWarning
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
    with pytest.raises(InputError, match="jobs must be"):
        map_jobs(abs, [1], jobs=0)
    assert map_jobs(abs, [], jobs=-1) == []
