"""When a minimum counts as confirmed."""

import math

import pytest

from sktensor_fusion._optimize._doubt import confirmed_start
from sktensor_fusion._optimize._driver import Run
from sktensor_fusion._optimize._restarts import Outcome, Runs
from sktensor_fusion._optimize._search import Start


def outcome(loss, sure_loss=math.inf):
    return Outcome(Start([], "any", sure_loss=sure_loss), Run([loss], [loss], True))


@pytest.mark.parametrize(
    ("losses", "best", "is_sure", "n_unused"),
    [
        ([0.5, 3, 3], 0.5, True, 2),  # Low enough.
        ([2, 3, 2.001, 9], 2, True, 1),  # Reached twice.
        ([2, 3, 3, 4, 2], 2, False, 1),  # Only a higher minimum was reached twice.
    ],
)
def test_searches_go_on_until_one_is_confirmed(losses, best, is_sure, n_unused):
    searches = map(outcome, losses)
    start, found_sure = confirmed_start(searches, most=4, enough=1.0)
    assert (start.factors, found_sure, len(list(searches))) == ([best], is_sure, n_unused)


@pytest.mark.parametrize(
    ("later", "is_in_doubt"), [([], True), ([3], True), ([1], True), ([2], False), ([1, 1], False)]
)
def test_a_second_run_to_the_lowest_loss_ends_the_doubt(later, is_in_doubt):
    assert Runs([outcome(2, sure_loss=0), *map(outcome, later)]).is_in_doubt is is_in_doubt
