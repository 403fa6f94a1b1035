from pathlib import Path

import pytest

from k3prf import datasets


@pytest.fixture
def made_up():
    """Return a function that reads one of the made-up series."""
    folder = Path(__file__).parents[1] / "data" / "series"
    return lambda name: datasets.read_panel(folder / f"{name}.csv").iloc[:, 0]
