"""What subtitles of any format show other than speech: repeated text, and speakers' names."""

import re
from collections import Counter

from combo.corpus.formats.base import Annotation

_LABEL = re.compile(r"^([^\s:]{1,40}(?: [^\s:]{1,40}){0,4})(?::(?: |$)|：)", re.MULTILINE)
_COLON_IN_A_WORD = re.compile(r"[^\W\d_]:[^\W\d_]")
_LONGEST_GAP = 1.0  # seconds between two cues that highlight words of one sentence


def as_spoken(cues: list[Annotation], written: list[str]) -> list[Annotation]:
    """Return what is said in cues of plain lines. ``written`` has their texts with markup."""
    joined: list[Annotation] = []
    for index, cue in enumerate(cues):
        is_next = index > 0 and abs(cue.start - (cues[index - 1].end or 0)) < _LONGEST_GAP
        is_repeat = is_next and (cue.text, cue.speaker) == (joined[-1].text, joined[-1].speaker)
        if is_repeat and written[index] != written[index - 1]:  # only the highlight has moved
            joined[-1] = joined[-1]._replace(end=cue.end)
        else:
            joined.append(cue)
    return [cue._replace(text=" ".join(cue.text.split())) for cue in _without_names(joined)]


def _without_names(cues: list[Annotation]) -> list[Annotation]:
    """Turn a name before a colon into the speaker, who goes on until another is named."""
    labels = [_LABEL.findall(cue.text) for cue in cues]
    counts, labelled = Counter(label for own in labels for label in own), sum(map(bool, labels))
    is_habit = 2 * labelled > len(cues) or (labelled > 1 and bool(labels[0]))
    if labelled < len(cues) and any(_COLON_IN_A_WORD.search(cue.text) for cue in cues):
        is_habit = False  # the colon is a letter, as in ta:pa

    def is_name(label: str) -> bool:
        is_capitalised = not label[0].islower() and not label.split()[-1][0].islower()
        is_marked = (label.isupper() and len(label) > 2) or label[0] + label[-1] == "[]"
        return is_marked or (is_habit and (is_capitalised or counts[label] > 1))

    spoken, speaker = [], None
    for cue, own in zip(cues, labels, strict=True):
        names = {label.strip("[]") for label in own if is_name(label)}
        if names or not is_habit:
            speaker = names.pop() if len(names) == 1 else None
        text = _LABEL.sub(lambda match: "" if is_name(match[1]) else match[0], cue.text)
        spoken.append(cue._replace(text=text, speaker=cue.speaker or speaker))
    return spoken
