import numpy as np

from combo.long_audio import flat_start
from combo.long_audio.flat_start import Band


def test_posteriors_are_those_of_forward_backward_on_the_whole_table(random):
    phones = np.array([0, 2, 3, 0, 1, 0, 3, 2, 2, 0, 3, 0], np.uint16)
    firsts, width, straying = np.array([0, 0, 0, 1, 1, 3, 3, 4, 6, 6, 6]), 6, 1e-6
    likelihoods, stays = random.uniform(0.1, 3, (len(firsts), 4)), random.uniform(0.3, 0.8, 4)
    lost, onward = len(phones), np.where(np.roll(phones, -1) == 0, 0.25, 1)
    table = np.zeros((lost + 1, lost + 3))
    for state, phone in enumerate(phones):
        table[state, state : state + 3] = stays[phone], onward[state], 1 - onward[state]
        table[state, state + 1 :] *= 1 - stays[phone]
    table = table[:, : lost + 1]
    table[:, lost], table[lost] = straying, flat_start._RETURNING / width
    table[lost, lost] = 1 - flat_start._RETURNING
    offsets = np.arange(lost) - firsts[:, None]
    emitted = likelihoods[:, phones] * ((offsets >= 0) & (offsets < width))
    emitted = np.column_stack([emitted, np.ones(len(firsts))])
    forward, backward = [(table[0] + table[lost]) / 2 * emitted[0]], [np.ones(lost + 1)]
    for step in range(1, len(firsts)):
        forward.append(forward[-1] @ table * emitted[step])
        backward.insert(0, table @ (backward[0] * emitted[-step]))
    expected = (np.array(forward) * backward / forward[-1].sum())[:, :lost] @ np.eye(4)[phones]

    found, total = Band(phones, onward, firsts, width).posteriors(likelihoods, stays, straying)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(total, np.log(forward[-1].sum()), rtol=1e-4)
