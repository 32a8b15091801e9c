"""A few utterances of the demo corpus, on which a whole method runs in seconds."""

import shutil

from combo.corpus.folder import SYNTHETIC_MARKER


def copy_some(demo_root, root):
    """Copy the first utterances of a few voices of each split, and the lexicon, into ``root``."""
    for split, voices, count in [("train", 3, 16), ("dev", 1, 3), ("test", 1, 3)]:
        for voice in sorted((demo_root / split).iterdir())[:voices]:
            folder = root / split / voice.name
            folder.mkdir(parents=True)
            for path in sorted(voice.iterdir())[: 2 * count]:  # each recording, and its text
                shutil.copy(path, folder)
    for name in ("lexicon.txt", SYNTHETIC_MARKER):
        shutil.copy(demo_root / name, root)
