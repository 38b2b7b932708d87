import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_file():
    """Find a public data set or a file of reference values, such as "data/raa.csv"."""

    def find(name):
        folder = os.environ.get("MICRORESERVE_DATA")
        if not folder:
            pytest.skip("MICRORESERVE_DATA does not name the folder of public data sets")
        return Path(folder) / name

    return find
