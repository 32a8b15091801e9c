"""How candidates are tried and chosen on dev."""

from combo.experiment.selection import climb, is_clear_gain, try_ends_first


def test_a_climb_finds_the_bottom_of_a_bowl_without_trying_all():
    axes = [[4, 0.25, 0.5, 1.1, 2], [0.5, 0.7, 1, 1.4, 2]]
    rates = climb(axes, lambda point: (point[0] - 4) ** 2 + (point[1] - 0.5) ** 2)
    assert next(iter(rates)) == (1.1, 1)
    assert min(rates, key=rates.get) == (4, 0.5)
    assert len(rates) < 12


def test_a_climb_on_level_ground_tries_only_the_neighbours_of_its_start():
    assert list(climb([[0.25, 0.5, 1, 2, 4], [3]], lambda _: 5.0)) == [(1, 3), (2, 3), (0.5, 3)]


def test_the_middle_of_a_series_is_tried_only_if_neither_end_is_far_ahead():
    assert list(try_ends_first(4, [30.0, 1.0, 1.0, 20.0].__getitem__)) == [0, 3]
    assert list(try_ends_first(4, [22.0, 1.0, 1.0, 20.0].__getitem__)) == [0, 1, 2, 3]


def test_a_gain_must_exceed_its_noise_and_not_cost_the_other_rate():
    def difference(wer, cer):  # with standard errors of a half and a tenth
        intervals = {"interval": [wer - 0.98, wer + 0.98], "cer_interval": [cer - 0.2, cer + 0.2]}
        return {"wer": wer, "cer": cer} | intervals

    assert is_clear_gain(difference(-0.6, 0.05), "wer")
    assert not is_clear_gain(difference(-0.4, -0.2), "wer")
    assert is_clear_gain(difference(-0.4, -0.2), "cer")
    assert not is_clear_gain(difference(-3.0, 0.2), "wer")
