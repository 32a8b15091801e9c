"""``combo restructure``: shrink a checkpoint by merging its Gaussians, and then refine it.

This is the restructuring of Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap
and restructuring for low-resourced languages", for any model of Gaussians.
"""

from dataclasses import asdict
from typing import cast

from combo.checkpoints.loading import load
from combo.checkpoints.runs import CHECKPOINT_ARRAYS, checkpoint_outputs
from combo.common.errors import ComboError
from combo.config.verbs import RestructureConfig
from combo.corpus.loading import load_split
from combo.papers.bagging_restructuring import Clustering, count_gaussians
from combo.system.system import System


def run(config: RestructureConfig) -> None:
    """Write the smaller checkpoint into ``out``."""
    checkpoint, outputs = checkpoint_outputs(
        config.out, "restructure", config.checkpoint, config.overwrite
    )
    # Clustering refuses a fusion of systems.
    large = cast(System, load(checkpoint, config.device, config.search.engine))
    try:
        clustering = Clustering(large, config.criterion)
    except ComboError as error:
        raise ComboError(f"{config.checkpoint} cannot be restructured. {error}") from error
    cuts = None
    if config.corpus.name:
        known_words, spelling = large.vocabulary.whole_words, large.vocabulary.spelling
        cuts = load_split(config.corpus, "train", known_words, spelling=spelling)
    settings = asdict(config.refine)
    small = clustering.cut(config.gaussians, config.refinement, cuts, config.seed, **settings)
    with outputs.staging([CHECKPOINT_ARRAYS], keeps=True) as folder:
        small.save(folder)
    before, after = count_gaussians(large.model), count_gaussians(small.model)
    print(f"{outputs.folder}: {after} Gaussians in {small.num_states} states, from {before}")
