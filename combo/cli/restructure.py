"""``combo restructure``"""

from dataclasses import asdict
from pathlib import Path

from combo.checkpoints.loading import find_checkpoint, load
from combo.cli.config.restructure import RestructureConfig
from combo.common.errors import ComboError, require
from combo.corpus.loading import load_split
from combo.papers.bagging.restructuring import count_gaussians
from combo.papers.bagging.shrinking import Clustering


def run(config: RestructureConfig) -> None:
    out = Path(config.out).expanduser()
    require(
        out.resolve() != find_checkpoint(config.checkpoint).resolve(),
        f"out={config.out} is the checkpoint itself. Give another folder.",
    )
    large = load(config.checkpoint, config.device, config.search.engine)
    try:
        clustering = Clustering(large, config.criterion)
    except ComboError as error:
        raise ComboError(f"{config.checkpoint} cannot be restructured. {error}") from error
    cuts = None
    if config.corpus.name:
        cuts = load_split(
            config.corpus, "train", large.vocabulary.real_words, spelling=large.vocabulary.spelling
        )
    settings = asdict(config.refine)
    small = clustering.cut(config.gaussians, config.refinement, cuts, config.seed, **settings)
    small.save(out)
    before, after = (count_gaussians(system.model) for system in (large, small))
    print(f"{out}: {after} Gaussians in {small.num_states} states, from {before}")
