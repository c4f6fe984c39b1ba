import numpy as np
import pytest

from scripts import corners, series


@pytest.mark.slow
def test_a_series_gives_the_rate_away_unless_it_continues_one_selection():
    found = {case: errors.mean() / blind for case, errors, blind in series.attack(1, 40, 600, (3,))}
    assert len(found) == 8
    for case, share_of_blind in found.items():
        assert share_of_blind > 0.85 if case.selection == "--after" else share_of_blind < 0.4


@pytest.mark.slow
def test_selected_rows_do_not_tell_the_corners_apart():
    found = corners.simulate(0, 64, 15_000, corners.BANDS, 60_000)
    assert len(found.sizes) == 1 and not found.refused["by raking"]
    assert np.mean([corners.attack_auc(found.sampled, high) for high in found.high.T]) > 0.95
    assert np.mean([corners.attack_auc(found.selected, high) for high in found.high.T]) < 0.6
