from types import SimpleNamespace

from combo.common.progress import Cost
from combo.experiment.cache import Cache
from combo.methods.best_plan import Budget, Price, network_seconds


def after_one_stage(folder, budget, key, seconds):
    cache = Cache(folder, lambda *_: None, "cpu")
    cache.costs[key], cache.uses = Cost(1, seconds), [key, key]
    experiment = SimpleNamespace(
        total_cost=cache.total_cost, compute=lambda *call: cache.run(*call).value
    )
    return budget.after(experiment, key)


def test_a_stage_that_is_made_again_leaves_the_time_that_it_first_did(tmp_path):
    first = after_one_stage(tmp_path, Budget(100, training=10, decoding=5), "stage", 40)
    assert first.left == 60
    assert after_one_stage(tmp_path, Budget(100, training=12, decoding=4), "stage", 55) == first
    assert after_one_stage(tmp_path, Budget(100, training=10, decoding=5), "other", 55).left == 45
    assert after_one_stage(tmp_path, Budget(200, training=10, decoding=5), "stage", 55).left == 145


def test_time_goes_to_the_parts_that_gain_most_for_it():
    budget = Budget(seconds=100, training=10, decoding=5)
    prices = {"dear": Price(9, 5, 0), "cheap": Price(5, 1, 2), "poor": Price(1, 3, 0)}
    assert budget.affordable(prices, 60) == {"cheap", "poor"}
    assert budget.affordable(prices, 70) == {"cheap", "dear"}
    assert not budget.affordable(prices, 10)


def test_half_of_a_networks_epochs_come_before_the_other_parts():
    wanted, others = 160, 100
    seconds = [network_seconds(wanted, others, left) for left in (50, 120, 180, 230, 260)]
    assert seconds == [44, 80, 80, 130, 160]
    assert network_seconds(wanted, 0, 50) == 50
