"""Searching and aligning with Whisper's decoder, in tokens and within one window of audio.

:func:`beam_search` finds the likeliest transcripts. :func:`force` scores a given one, and finds
when each token is said, by dynamic time warping of the attention that it pays to the audio.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from combo.common.device import upload
from combo.system.whisper_network import Memory, WhisperNetwork

# A search that has said the same thing this often, over at least so many tokens, is in a loop.
_LOOP_REPEATS, _LOOP_TOKENS = 4, 16
_MEDIAN_FRAMES = 7  # Attention is smoothed over this many frames.


class Window(NamedTuple):
    """Some audio that Whisper has heard, and how any transcript of it begins and ends.

    Attributes:
        frames: The number of the encoder's frames that are audio, and not padding.
        opening: The tokens that come before the text.
        end: The token that comes after it.
    """

    audio: Memory
    frames: int
    opening: list[int]
    end: int


class Transcript(NamedTuple):
    """Tokens of text, and their log probability together with that of ending after them."""

    tokens: list[int]
    score: float

    @property
    def mean_score(self) -> float:
        """Return the score for each token. Transcripts are ranked by it, or a cut one would win."""
        return self.score / (len(self.tokens) + 1)


def beam_search(
    network: WhisperNetwork,
    window: Window,
    barred: Tensor,
    width: int,
    wording: Callable[[list[int]], Hashable],
) -> list[Transcript]:
    """Return the transcripts that have ended once there are ``width`` of them, the best first.

    No transcript may loop, but a beam can escape that rule by varying its repeats for ever. If none
    ends, the result is therefore what the beam held when its best transcript first looped.

    Args:
        barred: Minus infinity for each token that may not be written, and zero for the others.
        wording: It gives equal values for tokens that differ in nothing that matters, such as
            capitals. Only the best of those goes on, so that the beam has room for other words.
    """
    live, ended, before_loop = [Transcript([], 0.0)], list[Transcript](), list[Transcript]()
    inputs, past = [window.opening], None
    for _ in range(network.max_tokens - len(window.opening)):
        states, past, _ = network(upload(np.array(inputs), network.device), window.audio, past)
        scores = (network.logits(states[:, -1]) + barred).log_softmax(1)
        values, tokens = (part.tolist() for part in scores.topk(min(width + 1, len(barred))))
        candidates = [
            (transcript.score + value, row, token)
            for row, transcript in enumerate(live)
            for value, token in zip(values[row], tokens[row], strict=True)
            if value > -np.inf
        ]
        chosen: dict[Hashable, tuple[int, Transcript]] = {}
        for score, row, token in sorted(candidates, reverse=True):
            longer = [*live[row].tokens, token]
            if token == window.end:
                ended.append(Transcript(live[row].tokens, score))
            elif not _is_looping(longer):
                chosen.setdefault(wording(longer), (row, Transcript(longer, score)))
            elif not chosen and not before_loop:
                before_loop = live
            if len(chosen) == width:
                break
        if not chosen:
            break
        rows = upload(np.array([row for row, _ in chosen.values()]), network.device)
        live = [transcript for _, transcript in chosen.values()]
        # Transcripts that end too soon can fill the list, while the best one is still being said.
        if len(ended) >= width and live[0].score < max(transcript.score for transcript in ended):
            break
        inputs = [transcript.tokens[-1:] for transcript in live]
        past = [(keys.index_select(0, rows), values.index_select(0, rows)) for keys, values in past]
    return sorted(ended or before_loop or live, key=lambda transcript: -transcript.mean_score)


def _is_looping(tokens: list[int]) -> bool:
    """Return whether the last tokens repeat those before them, more often than speech does.

    >>> _is_looping([5, 6] * 7), _is_looping([5, 6] * 8)
    (False, True)
    """
    for period in range(1, len(tokens) // _LOOP_REPEATS + 1):
        length = max(_LOOP_REPEATS * period, _LOOP_TOKENS)
        if length <= len(tokens) and tokens[-length:-period] == tokens[period - length :]:
            return True
    return False


class Forced(NamedTuple):
    """What the decoder makes of given tokens. Each array ends with an entry for ending after them.

    Attributes:
        scores: The log probability of each token.
        starts: The frame at which each is said, if that was asked for.
    """

    scores: np.ndarray
    starts: np.ndarray


def force(
    network: WhisperNetwork, window: Window, tokens: list[int], barred: Tensor, aligning: bool
) -> Forced:
    """Score the tokens of a transcript, as :func:`beam_search` would, and perhaps time them."""
    inputs = upload(np.array([window.opening + tokens]), network.device)
    states, _, attention = network(inputs, window.audio, aligning=aligning)
    first = len(window.opening) - 1  # This position predicts the first token of text.
    log_probabilities = (network.logits(states[0, first:]) + barred).log_softmax(1)
    targets = upload(np.array([*tokens, window.end]), network.device)
    scores = log_probabilities.gather(1, targets[:, None])[:, 0].cpu().numpy()
    if attention is None:
        return Forced(scores, np.zeros(0, np.int64))
    # The position before the first stands for any silence at the start.
    return Forced(scores, _warped(_focus(attention[0, :, first - 1 :, : window.frames]))[1:])


def _focus(attention: Tensor) -> np.ndarray:
    """Return how much more each token attends to each frame than the other tokens do.

    Args:
        attention: The logits of some heads, (heads, tokens, frames).
    """
    weights = attention.float().softmax(2).cpu()
    weights = (weights - weights.mean(1, keepdim=True)) / (weights.std(1, keepdim=True) + 1e-9)
    padded = nn.functional.pad(weights, [_MEDIAN_FRAMES // 2] * 2, mode="replicate")
    return padded.unfold(2, _MEDIAN_FRAMES, 1).median(3).values.mean(0).double().numpy()


def _warped(focus: np.ndarray) -> np.ndarray:
    """Give each frame to one token, in order and with the most focus, and return their starts.

    >>> _warped(np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])).tolist()
    [0, 1, 3]
    """
    sums = np.pad(focus.cumsum(1), [(0, 0), (1, 0)])
    # gains[token][frame] is the best total of the tokens before, if this one starts at that frame,
    # less this one's own focus up to there.
    gains, totals = [], sums[0]
    for row in sums[1:]:
        gains.append(totals - row)
        totals = row + np.maximum.accumulate(gains[-1])
    starts = [focus.shape[1]]
    for row in reversed(gains):
        starts.append(int(row[: starts[-1] + 1].argmax()))
    return np.array([0, *starts[:0:-1]])
