"""Finds which of a table's columns hold the words, and who says them."""

from combo.corpus.pairing.column_content import Cells, same_words
from combo.corpus.pairing.column_names import is_never_text, mentions_text, role_of
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.tier_names import names_wider_language


def text_columns(columns: Columns) -> list[int]:
    """The columns that may hold the words.

    Of several with the same words it gives one: that in which most numbers are spelt out.
    """
    if "text" in columns.roles:
        return [columns.roles["text"]]
    cells = columns.cells
    found = _by_name(columns) or _by_content(columns) or _of_numbers(columns)
    if all(same_words(cells[index], cells[found[0]]) for index in found[1:]):
        return sorted(found, key=lambda i: (-len(cells[i].filled), cells[i].digits))[:1]
    return found


def speaker_column(columns: Columns) -> int | None:
    """The one column of labels that recur, in a table whose text has been found.

    Where other columns have known names, its labels must also be in the names of the audio.
    """
    cells, roles = columns.cells, columns.roles
    files = cells[roles["audio"]].values if "audio" in roles else []
    found = [
        index
        for index in columns.free()
        if cells[index].are_speakers(files)
        and not same_words(cells[index], cells[roles["text"]])
        and not cells[index].stand_for(cells[roles["text"]])
        and (not columns.has_known_names or (cells[index].recur and cells[index].are_in(files)))
    ]
    return found[0] if len(found) == 1 else None


def _by_name(columns: Columns) -> list[int]:
    """A ``transcript`` outranks a ``text``. A ``sentence`` and a ``text`` that differ both stay."""
    cells = columns.cells
    named = [i for i in columns.free() if columns.role(i) == "text" and not cells[i].are_ids]
    named.sort(key=lambda index: role_of(columns.name(index)) or ("", 0))
    if not named:
        return []
    is_clear = columns.name(named[0]).lower().startswith("trans")
    return [
        index
        for index in named
        if same_words(cells[index], cells[named[0]])
        or index == named[0]
        or (not is_clear and mentions_text(columns.name(index)))
    ]


def _by_content(columns: Columns) -> list[int]:
    prose = [
        index
        for index in columns.free()
        if columns.cells[index].are_words
        and columns.role(index) is None
        and not is_never_text(columns.name(index))
    ]
    named = [index for index in prose if mentions_text(columns.name(index))]
    is_doubtful = all(names_wider_language(columns.name(index)) for index in named)
    return _wordiest(prose, columns.cells) if is_doubtful else named


def _wordiest(prose: list[int], cells: list[Cells]) -> list[int]:
    """Those that are not much shorter than the longest, nor labels beside sentences."""
    varied = [i for i in prose if not cells[i].are_labels] or prose
    spaced = [i for i in varied if cells[i].have_spaces] or varied
    longest = max((cells[index].length for index in spaced), default=0)
    unspaced = [i for i in varied if i not in spaced and cells[i].may_be_unspaced_text]
    return sorted(
        i for i in [*spaced, *unspaced] if i in unspaced or 4 * cells[i].length >= longest
    )


def _of_numbers(columns: Columns) -> list[int]:
    """Text such as ``4 0 7`` counts in a column named for it, or in the only one that is left."""
    free = columns.free()
    is_only = len(free) == 1 and not columns.header and columns.cells[free[0]].are_digits
    return [index for index in free if is_only or columns.role(index) == "text"]
