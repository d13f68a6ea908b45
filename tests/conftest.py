import gc
import socket
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from exact import Panel
from processes import ENVIRONMENT

import torchprobit
from torchprobit import kernels
from torchprobit.cli import main

# The problems here are too small to gain from threads.
torch.set_num_threads(1)


def pytest_collection_finish():
    """The imported libraries live to the end, so the garbage collector need not search them again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def kernels_compile():
    """The torch code would take over from a kernel that does not, and pass the kernel's tests."""
    yield
    assert not kernels._failures


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    """Holds the kernels and the torch code to the same answers."""
    monkeypatch.setenv("TORCHPROBIT_KERNELS", "1" if request.param == "compiled" else "0")
    return request.param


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


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def save(contents, name="école (1).csv"):
        (path := tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts one process of a group for each list of words, with no supervisor to end the survivors."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(*commands, **variables):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            group = {
                "MASTER_ADDR": "127.0.0.1",
                "MASTER_PORT": str(probe.getsockname()[1]),
                "WORLD_SIZE": str(len(commands)),
            }
        for rank, words in enumerate(commands):
            environment = ENVIRONMENT | group | variables | {"RANK": str(rank)}
            started.append(
                subprocess.Popen([sys.executable, *words], env=environment, stderr=subprocess.PIPE, text=True)
            )
        return started[-len(commands) :]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session")
def households():
    """A wide table with three outcomes, a positive number, a dummy and a factor, and an index of its own."""
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "income": rng.lognormal(size=n), "urban": rng.integers(2, size=n)},
        pd.Index([f"h{i}" for i in range(n)], name="house"),
    ).assign(region=rng.choice(["east", "north", "west"], n))
    columns = np.column_stack([frame.x, np.log(frame.income), frame.urban, frame.region == "west"])
    latent = columns @ [[0.6, -0.4, 0.2], [0.3, 0.3, -0.5], [-0.5, 0.4, 0], [0.4, 0, -0.4]]
    latent += rng.multivariate_normal(np.zeros(3), [[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]], n)
    return frame.assign(
        y1=(latent[:, 0] > 0) * 1, y2=(latent[:, 1] > 0) * 1, y3=np.where(latent[:, 2] > 0, "yes", "no")
    )


@pytest.fixture(scope="session")
def household_fit(households):
    return torchprobit.fit("y1 + y2 + y3 ~ x * urban + log(income) + region", households)
