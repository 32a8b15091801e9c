"""The formats of users' transcripts and tables.

A format only parses. To add one, make a ``Format`` and list it below. Finding the audio and
choosing tiers and columns are the same for all formats, and are done in ``combo.corpus``.
"""

from combo.corpus.formats.chat import CHAT
from combo.corpus.formats.delimited import DELIMITED
from combo.corpus.formats.elan import ELAN
from combo.corpus.formats.json_lines import JSON
from combo.corpus.formats.keyed_lines import KEYED_LINES
from combo.corpus.formats.plain import PLAIN_TEXT
from combo.corpus.formats.spreadsheet import SPREADSHEET
from combo.corpus.formats.stm import STM
from combo.corpus.formats.substation import SUBSTATION
from combo.corpus.formats.subtitles import SUBTITLES
from combo.corpus.formats.textgrid import TEXTGRID
from combo.corpus.formats.timed_text import TIMED_TEXT

# A file is tried in this order. Of two transcripts of the same speech, the earlier is used.
TIMED = (ELAN, TEXTGRID, CHAT, SUBTITLES, SUBSTATION, TIMED_TEXT)
TABLES = (STM, SPREADSHEET, JSON, DELIMITED, KEYED_LINES)
PLAIN = PLAIN_TEXT

SUFFIXES = frozenset(suffix for each in (*TIMED, *TABLES, PLAIN) for suffix in each.suffixes)
TABLE_SUFFIXES = frozenset(suffix for each in TABLES for suffix in each.suffixes)
