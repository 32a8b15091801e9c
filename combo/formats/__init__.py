"""The formats of users' transcripts and tables.

A format only parses: it turns a file into a ``Transcript`` of one recording, or a ``Table`` of
cells. Finding the audio and choosing tiers and columns are the same for all formats, and are done
in ``combo.corpus``. To add a format, make a ``Format`` and list it below.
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

TABLE_SUFFIXES = frozenset(suffix for format in TABLES for suffix in format.suffixes)
SUFFIXES = TABLE_SUFFIXES.union(*(format.suffixes for format in (*TIMED, PLAIN_TEXT)))
