from combo.experiment.tuning import climb


def test_a_climb_finds_the_bottom_of_a_bowl_without_trying_all():
    axes = [[4, 0.25, 0.5, 1.1, 2], [0.5, 0.7, 1, 1.4, 2]]
    rates = climb(axes, lambda point: (point[0] - 4) ** 2 + (point[1] - 0.5) ** 2)
    assert next(iter(rates)) == (1.1, 1)
    assert min(rates, key=rates.get) == (4, 0.5)
    assert len(rates) < 12


def test_a_climb_on_level_ground_tries_only_the_neighbours_of_its_start():
    assert list(climb([[0.25, 0.5, 1, 2, 4], [3]], lambda _: 5.0)) == [(1, 3), (2, 3), (0.5, 3)]
