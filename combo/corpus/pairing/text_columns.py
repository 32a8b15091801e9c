"""Finds which of a table's columns hold the words, and who says them."""

from combo.corpus.pairing.column_content import same_words
from combo.corpus.pairing.column_names import (
    is_never_text,
    mentions_text,
    names_transcript,
    rank_of,
)
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.tier_names import names_wider_language


def text_columns(columns: Columns) -> list[int]:
    """Return the columns that are named as the transcript, or else all that have words.

    Of raw and normalised text, only that with fewer digits is returned.
    """
    cells = columns.cells
    found = [index for index in named_text(columns) or _with_words(columns) if cells[index].filled]
    found.sort(key=lambda i: (-cells[i].length, cells[i].values))  # whatever their order
    found.sort(key=lambda i: (-len(cells[i].filled), cells[i].digits, rank_of(columns.name(i))))
    if all(same_words(cells[index], cells[found[0]]) for index in found[1:]):
        return found[:1]
    return sorted(found)


def named_text(columns: Columns) -> list[int]:
    """Return the columns that are named as the transcript. An empty one counts too."""
    if "text" in columns.roles:
        return [columns.roles["text"]]
    cells = columns.cells
    named = [
        index
        for index in columns.unused()
        if columns.role(index) == "text" or mentions_text(columns.name(index))
        if not cells[index].are_codes and not names_wider_language(columns.name(index))
    ]
    if transcripts := [index for index in named if names_transcript(columns.name(index))]:
        copies = [i for i in named if same_words(cells[i], cells[transcripts[0]])]
        named = sorted({*transcripts, *copies})
    elif not any(columns.role(index) == "text" for index in named):
        return []  # text_es may be a translation
    return [index for index in named if cells[index].are_words] or named


def speaker_column(columns: Columns) -> int | None:
    """Return the one column of labels that recur, in a table whose text has been found.

    Numbers, and labels beside columns with known names, must also be in the names of the audio.
    """
    cells, roles = columns.cells, columns.roles
    files = cells[roles["audio"]].values if "audio" in roles else []
    found = [
        index
        for index in columns.free()
        if cells[index].are_labels_of(cells[roles["text"]]) and not cells[index].are_genders
        if cells[index].are_in(files) or not (columns.has_known_names or cells[index].are_times)
    ]
    return found[0] if len(found) == 1 else None


def _with_words(columns: Columns) -> list[int]:
    """Return the columns that have words, and are not merely labels of another's sentences."""
    cells = columns.cells
    unnamed = [
        index
        for index in columns.unused()
        if columns.role(index) in (None, "text") and not is_never_text(columns.name(index))
    ]
    found = [index for index in unnamed if cells[index].are_words]
    if any(names_wider_language(columns.name(index)) for index in found):
        # A column such as English is the transcript only where it can translate nothing.
        rivals = [index for index in unnamed if not cells[index].are_times]
        return rivals if all(cells[index].filled for index in rivals) else []
    if not found and not columns.header:
        return [index for index in unnamed if cells[index].have_spaces]  # spoken digits: 4 0 7
    sentences = [cells[index] for index in found if cells[index].have_spaces]
    return [index for index in found if not any(map(cells[index].are_labels_of, sentences))]
