"""Options are easy to give, and messages spell them as the caller would type them."""

import ast
import re
from pathlib import Path

import pytest

import torchprobit
from torchprobit import ProbitError
from torchprobit.data import six_cities
from torchprobit.training import Accelerated

SIX = {"formula": "wheeze ~ age * smoke", "frame": six_cities(), "id": "child", "occasion": "age"}


def test_the_methods_settings_are_keywords_of_fit():
    settings = {"precision": 0.05, "max_particles": 256, "max_iterations": 20}
    expected = torchprobit.fit(**SIX, method=Accelerated(**settings)).params
    assert not torchprobit.fit(**SIX).params.equals(expected)
    assert torchprobit.fit(**SIX, **settings).params.equals(expected)
    assert torchprobit.fit(**SIX, method=Accelerated(max_particles=256), precision=0.05).params.equals(expected)
    with pytest.raises(ProbitError, match=r"MonteCarloEM has no setting precision.*particles"):
        torchprobit.fit(**SIX, method="smc_em", precision=0.05)


@pytest.mark.slow
def test_the_same_advice_in_python_and_in_the_command(command, capsys):
    with pytest.warns(torchprobit.NotConvergedWarning, match=r"Raise max_iterations\."):
        torchprobit.fit(**SIX, max_iterations=1, start="independent")
    command("method.max_iterations=1", "start=independent")
    assert "Raise method.max_iterations." in capsys.readouterr().out
    with pytest.raises(SystemExit, match=r"se=cluster needs data\.cluster"):
        command("se=cluster")
    with pytest.raises(ProbitError, match='se="cluster" needs cluster'):
        torchprobit.fit(**SIX, se="cluster")
    with pytest.raises(SystemExit, match=r": method\.precision must be a number"):
        command("method.precision=7")
    with pytest.raises(ProbitError, match=r"^precision must be a number"):
        torchprobit.fit(**SIX, precision=7)


def test_no_message_spells_an_option_for_one_caller_only():
    """Outside the command's own packages, a message has to get the spelling from `option`."""
    package = Path(torchprobit.__file__).parent
    keys = "covariance|method|sampler|response|invariance|prior|se|latent|start|levels|missing|text|decimal|sheet"
    spelt, found = re.compile(rf"\b(?:{keys})=\w|\b(?:data|method|sampler)\.[a-z]|Raise method\.|\bthe option \w"), []
    for path in package.rglob("*.py"):
        if not {"cli", "experiments", "checkpoints"} & set(path.parts):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
            found += [text for text in texts if " " in text and spelt.search(text)]
    assert found == []
