import pytest

from torch_zo import commands


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `torch-zo` in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        commands.main(list(map(str, arguments)))
        return capsys.readouterr().out

    return run
