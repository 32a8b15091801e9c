"""``combo compare``: print one table of runs, seeds or checkpoints."""

import json

from combo.api.comparison import compare
from combo.config.compare import CompareConfig
from combo.corpus.loading import load_split


def run(config: CompareConfig) -> None:
    """Compare the stored results, or with a corpus those of decoding its split."""
    cuts = load_split(config.corpus, config.split, vocabulary=()) if config.corpus.name else None
    comparison = compare(
        config.runs,
        cuts=cuts,
        split=config.split,
        device=config.device,
        engine=config.search.engine,
    )
    if config.format == "json":
        print(json.dumps(comparison.as_dict(), ensure_ascii=False, indent=2))
    else:
        print(comparison)
