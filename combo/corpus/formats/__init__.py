"""The formats of transcripts and tables, one to a file.

A format only parses. To add one, write a module with a ``FORMAT``, and list it below. Finding the
audio and choosing tiers and columns are the same for all.
"""

from combo.corpus.formats import (
    chat,
    delimited,
    elan,
    json_lines,
    keyed_lines,
    plain,
    spreadsheet,
    stm,
    substation,
    subtitles,
    textgrid,
    timed_text,
)

# A file is tried in this order. Of two transcripts of the same speech, the earlier is used.
TIMED = tuple(each.FORMAT for each in (elan, textgrid, chat, subtitles, substation, timed_text))
TABLES = (stm.FORMAT, spreadsheet.FORMAT, json_lines.FORMAT, delimited.FORMAT, keyed_lines.FORMAT)
PLAIN = plain.FORMAT

SUFFIXES = frozenset(suffix for each in (*TIMED, *TABLES, PLAIN) for suffix in each.suffixes)
TABLE_SUFFIXES = frozenset(suffix for each in TABLES for suffix in each.suffixes)
