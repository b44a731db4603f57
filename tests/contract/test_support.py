import pytest

from tests.contract import support


@pytest.mark.slow
@pytest.mark.parametrize("name", support.NAMES)
def test_the_table_of_forms_is_true(name):
    assert support.forms_row(name) in support.PAGE.read_text(encoding="utf-8").splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("title", support.CONSTRAINTS)
def test_the_table_of_constraints_is_true(title):
    assert support.constraint_row(title) in support.PAGE.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("title", support.CONSTRAINTS)
def test_a_constraint_that_is_ignored_gets_no_tick(title, monkeypatch):
    fit = support.constrained_fit
    monkeypatch.setattr(support, "constrained_fit", lambda name, data, rank, _: fit(name, data, rank, None))
    assert not support.obeys("CPD", title)
