"""The largest input that combo reads. Each limit sits well above real use."""

TEXT_BYTES = 2**30  # of one text file, after gzip
LINE_CHARACTERS = 1_000_000
UTTERANCE_SECONDS = 12 * 3600
UTTERANCE_WORDS = 200_000
ALTERNATION_PAIRS = 10**8  # reference words times hypothesis words, in one scored utterance
TABLE_ROWS = 5_000_000
SHEET_CELLS = 50_000_000  # empty ones too, up to the last that is filled
ANNOTATIONS = 2_000_000  # of one file
TIERS = 500  # of one file, not counting empty ones
LEXICON_LINES = 5_000_000
PRONUNCIATION_PHONES = 500
DOWNLOAD_BYTES = 4 * 2**30  # of one download, and of what one archive unpacks to
