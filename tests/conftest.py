import sys
from functools import cache

import pytest
import torch
from exact import Panel

from torchprobit.cli import main

# The problems here are too small to gain from threads.
torch.set_num_threads(1)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def panel():
    return Panel()


@pytest.fixture(scope="session")
def panel_maximum(panel):
    """By the number of unit variances, 3 or 1."""
    return cache(panel.maximum)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["torchprobit", *words])
        main()

    return run
