"""The formats of users' transcripts and tables.

A format only parses. To add one, make a ``Format`` and list it below. Finding the audio and
choosing tiers and columns are the same for all formats, and are done in ``combo.corpus``.
"""

from combo.formats.chat import CHAT
from combo.formats.elan import ELAN
from combo.formats.plain_text import PLAIN_TEXT, TIMED_TEXT
from combo.formats.stm import STM
from combo.formats.subtitles import SUBSTATION, SUBTITLES
from combo.formats.tables import DELIMITED, JSON, KEYED_LINES, SPREADSHEET
from combo.formats.textgrid import TEXTGRID

# A file is tried in this order. Of two transcripts of the same speech, the earlier is used.
TIMED = (ELAN, TEXTGRID, CHAT, SUBTITLES, SUBSTATION, TIMED_TEXT)
TABLES = (STM, SPREADSHEET, JSON, DELIMITED, KEYED_LINES)
PLAIN = PLAIN_TEXT

SUFFIXES = frozenset(suffix for each in (*TIMED, *TABLES, PLAIN) for suffix in each.suffixes)
TABLE_SUFFIXES = frozenset(suffix for each in TABLES for suffix in each.suffixes)
