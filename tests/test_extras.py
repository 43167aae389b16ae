import pytest

from torch_zo import extras


@pytest.mark.parametrize("installed, source", [([object()], "torch_zo"), ([], ".")])
def test_pip_is_given_the_packages_name_only_where_it_is_installed(monkeypatch, installed, source):
    monkeypatch.setattr(extras.metadata, "distributions", lambda name: installed)
    with pytest.raises(ModuleNotFoundError) as raised, extras.needed("attack"):
        __import__("no_such_package.part")
    advice = f'Install the attack extra: pip install "{source}[attack]"'
    assert str(raised.value) == f"no_such_package is missing. {advice}"
