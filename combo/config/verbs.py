"""The settings of each verb of the command line, apart from ``fuse``, which ``fusion`` has."""

from dataclasses import dataclass
from typing import Any

from combo.common.errors import require
from combo.config.corpus import CorpusConfig, check_columns
from combo.config.decoding import SearchConfig
from combo.config.drafts import DRAFT_FORMATS, DraftConfig
from combo.config.papers import MERGE_CRITERIA, REFINEMENTS, RefinementConfig, check_refinement
from combo.config.settings import REQUIRED, Settings, group, overwrite_setting, same_as, setting
from combo.config.training import ExperimentConfig, MethodConfig

_SCORED_FORMATS = ("text", "trn", "stm", "ctm", "lines", "corpus")
# These keys of ``transcribe`` bear on only some of its formats.
_FORMATS_OF_KEYS = {
    **dict.fromkeys(("phrases", "plain"), ("json", *DRAFT_FORMATS)),
    **dict.fromkeys(("doubtful_below", "phones"), ("json", "eaf", "textgrid")),
    **dict.fromkeys(("fill", "tiers", "placeholder", "encoding"), ("eaf", "textgrid")),
}
_FIXED_BY_INIT = ("features", "baseline_feature", "hmm", "tree")


@dataclass
class CheckpointConfig(Settings):
    """What the verbs that run a checkpoint share."""

    checkpoint: str = setting(
        REQUIRED,
        "This is the folder of a system, or that of a run, which means its best system on dev. It "
        "may also be hf://OWNER/NAME, on the Hugging Face Hub.",
        main=True,
    )
    imports: list[str] = setting(
        [],
        "These modules of your own are imported first, for a checkpoint that holds their classes.",
    )
    device: str = same_as(ExperimentConfig, "device")
    search: SearchConfig = same_as(ExperimentConfig, "search")


@dataclass
class TrainConfig(ExperimentConfig):
    """The settings of ``combo train``."""

    method: MethodConfig = setting(
        REQUIRED, "These keys belong to the method that method=NAME chooses."
    )
    imports: list[str] = same_as(CheckpointConfig, "imports")
    keep_gb: float | None = setting(
        None,
        "When the run ends, its stages in the cache are pruned to this many gigabytes. With null, "
        "all are kept.",
        at_least=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        fine_tuning = self.init is not None
        unused: list[tuple[Settings, str]] = []
        if fine_tuning:
            unused += [(self, key) for key in _FIXED_BY_INIT]
            unused.append((self.corpus, "sample_rate"))
        unused += [(self.method, key) for key in self.method.unused_keys(fine_tuning)]
        reason = "with init, whose checkpoint fixes it" if fine_tuning else "without init"
        for settings, key in unused:
            require(settings.is_default(key), f"{settings.key_prefix}{key} cannot be set {reason}.")


def _check_split(key: str, split: str) -> None:
    is_name = split.strip(".") and not {"/", "\\"} & set(split)
    require(is_name, f"{key}={split} must be the name of a split, not a path.")


@dataclass
class SplitConfig(CheckpointConfig):
    """What the verbs that run a checkpoint on one split of a corpus share."""

    corpus: CorpusConfig = same_as(ExperimentConfig, "corpus")
    split: str = setting("test", "This split of the corpus is read.", check=_check_split, main=True)
    out: str = setting(
        REQUIRED,
        "The results go into this folder, in files that are named after the split.",
        main=True,
    )
    overwrite: bool = overwrite_setting()


@dataclass
class EvalConfig(SplitConfig):
    """The settings of ``combo eval``."""

    rescore_lm: str | None = same_as(ExperimentConfig, "rescore_lm")
    supervision: str | None = setting(
        None,
        "The system adapts to the words in this file, such as another recogniser's SPLIT.hyp, in "
        "place of its own first pass.",
    )
    lattices: str | None = setting(
        None,
        "The lattices are written into SPLIT-lattices/ in this format.",
        choices=("slf", "kaldi"),
    )


@dataclass
class AlignConfig(SplitConfig):
    """The settings of ``combo align``."""

    audio: str | None = setting(
        None,
        "This ELAN file or TextGrid, or each one in this folder, is aligned in place of a corpus. "
        "Its copy in out gains tiers of words and phones.",
        main=True,
    )
    format: Any = setting(
        None,
        "Each recording also gets a file in SPLIT-recordings/ in this format, or one in each of a "
        "list of formats.",
        choices=DRAFT_FORMATS,
        main=True,
    )
    times: str = setting(
        "utterance",
        "The times in the CTM files count from the start of this.",
        choices=("utterance", "recording"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.audio is not None:
            for key in ("split", "times"):
                require(self.is_default(key), f"{key} is for a corpus, and not for audio.")
            is_one = self.formats in ([], ["eaf"], ["textgrid"])
            require(is_one, "With audio, format may only choose between eaf and textgrid files.")

    @property
    def formats(self) -> list[str]:
        """Return ``format`` as a list."""
        if self.format is None:
            return []
        return [self.format] if isinstance(self.format, str) else list(self.format)


@dataclass
class TranscribeConfig(DraftConfig, CheckpointConfig):
    """The settings of ``combo transcribe``."""

    audio: str = setting(
        REQUIRED,
        "This audio file is transcribed, or this ELAN file or TextGrid has its empty annotations "
        "filled, or so have all those in this folder.",
        main=True,
    )
    format: str = setting(
        "text",
        "The words are given in this format. The first three are printed, and the others are "
        "written into out, as a file for each recording.",
        choices=("text", "ctm", "json", *DRAFT_FORMATS),
        main=True,
    )
    nbest: int = setting(
        1,
        "With format=json, each file gets up to this many of the likeliest sentences.",
        at_least=1,
    )
    out: str | None = setting(
        None, "With eaf, textgrid or srt, the files are written into this folder.", main=True
    )
    overwrite: bool = overwrite_setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format in DRAFT_FORMATS:
            require(
                self.out, f"format={self.format} writes a file for each recording. Give out=DIR."
            )
        else:
            require(
                self.out is None and not self.overwrite,
                f"format={self.format} is printed. out and overwrite are for "
                f"format={', '.join(DRAFT_FORMATS)}.",
            )
        require(self.nbest == 1 or self.format == "json", "nbest needs format=json.")
        for key, formats in _FORMATS_OF_KEYS.items():
            is_used = self.format in formats or self.is_default(key)
            require(is_used, f"{key} needs format={', '.join(formats[:-1])} or {formats[-1]}.")


@dataclass
class CheckConfig(Settings):
    """The settings of ``combo check``."""

    corpus: CorpusConfig = same_as(ExperimentConfig, "corpus")
    out: str | None = setting(
        None, "The corpus is written into this folder as it was read.", main=True
    )
    overwrite: bool = overwrite_setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out or not self.overwrite, "overwrite needs out=DIR.")


@dataclass
class ReportConfig(Settings):
    """The settings of ``combo report``."""

    out: str = setting(
        REQUIRED, "This is the folder of a train or eval run, which gets report.html.", main=True
    )
    overwrite: bool = overwrite_setting()


@dataclass
class CacheConfig(Settings):
    """The settings of ``combo cache``."""

    out: str = setting(
        REQUIRED,
        "This is the folder of a train run. With no other setting, its cache is only listed.",
        main=True,
    )
    keep_gb: float | None = setting(
        None,
        "The cache is pruned to this many gigabytes, starting with what is quickest to make again "
        "for its size. Zero empties it.",
        at_least=0,
    )
    keep_days: float | None = setting(
        None, "Whatever no run has used for this many days is deleted.", at_least=0
    )


@dataclass
class GraphConfig(Settings):
    """The settings of ``combo graph``."""

    checkpoint: str = same_as(CheckpointConfig, "checkpoint")
    out: str = setting(REQUIRED, "The new checkpoint is written into this folder.", main=True)
    overwrite: bool = overwrite_setting()
    lexicon: str | None = setting(
        None,
        "The words in this file are added. Each stands with its phones, or alone to have them "
        "guessed.",
        main=True,
    )
    text: str | None = setting(
        None,
        "The sentences in this file, one on each line, are mixed into the language model. Give "
        "only one of text, lm and grammar.",
        main=True,
    )
    lm: str | None = setting(None, "This ARPA file replaces the language model.", main=True)
    grammar: str | None = setting(
        None,
        "Only what this file allows is recognised. It has phrases, or an FSA in OpenFst's text "
        "form.",
        main=True,
    )
    encoding: str | None = same_as(CorpusConfig, "encoding")
    imports: list[str] = same_as(CheckpointConfig, "imports")


@dataclass
class OptionalCorpusConfig(CorpusConfig):
    """A corpus for a verb that can do without one. An empty name means that there is none."""

    name: str = ""

    def __post_init__(self) -> None:
        if self.name:
            super().__post_init__()
            return
        for key in vars(self):
            require(self.is_default(key), f"corpus.{key} needs corpus=NAME.")


@dataclass
class RestructureConfig(CheckpointConfig):
    """The settings of ``combo restructure``."""

    gaussians: int = setting(
        REQUIRED,
        "The model is merged down to this many Gaussians in all. Each tied state needs one.",
        main=True,
    )
    out: str = setting(REQUIRED, "The smaller checkpoint is written into this folder.", main=True)
    overwrite: bool = overwrite_setting()
    criterion: str = setting(
        "entropy",
        "Gaussians are merged by this criterion: symmetric KL, overlap, weighted variational KL, "
        "or log-determinant.",
        choices=MERGE_CRITERIA,
        main=True,
    )
    refinement: str | None = setting(
        "vem",
        "The merged model is refined by variational EM, on frames that are drawn from the large "
        "model, or on the speech of corpus=NAME. With null, it is not refined.",
        choices=REFINEMENTS,
        main=True,
    )
    refine: RefinementConfig = group(RefinementConfig, "These keys govern the refinements.")
    corpus: OptionalCorpusConfig = group(
        OptionalCorpusConfig, "With refinement=mchmm, the model is trained on this corpus."
    )
    seed: int = setting(0, "This seeds the random choices of a refinement.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_refinement(self.refinement, has_speech=bool(self.corpus.name), key="corpus")


@dataclass
class ScoreConfig(Settings):
    """The settings of ``combo score``."""

    ref: str = setting(
        REQUIRED,
        "This has the reference: lines of an id and its words, one of sclite's formats, or any "
        "file or folder of a corpus.",
        main=True,
    )
    hyp: str = setting(
        REQUIRED, "This has the hypotheses, in any format that ref may have.", main=True
    )
    format: str = setting(
        "text", "The figures are printed in this format.", choices=("text", "json"), main=True
    )
    encoding: str | None = same_as(CorpusConfig, "encoding")
    ref_format: str | None = setting(
        None, "The reference has this format. With null, it is detected.", choices=_SCORED_FORMATS
    )
    hyp_format: str | None = setting(
        None, "The hypotheses have this format. With null, it is detected.", choices=_SCORED_FORMATS
    )
    ref_tiers: Any = setting(
        None, "The reference is in the tier of this name, or in this list of tiers."
    )
    hyp_tiers: Any = setting(
        None, "The hypotheses are in the tier of this name, or in this list of tiers."
    )
    ref_columns: dict[str, Any] = setting(
        {},
        "If the reference is a table, this names the column that has each role, as in "
        "{text:sentence}.",
        check=check_columns,
    )
    hyp_columns: dict[str, Any] = setting(
        {},
        "If the hypotheses are a table, this names the column that has each role.",
        check=check_columns,
    )
    ref_transcript_suffix: str | None = setting(
        None, "In a folder of references, only the files with this ending are read."
    )
    hyp_transcript_suffix: str | None = setting(
        None, "In a folder of hypotheses, only the files with this ending are read."
    )
    checkpoint: str | None = setting(
        None, "The spelling rule and the words of this checkpoint are used, as in combo eval."
    )
    letters: str | None = same_as(CorpusConfig, "letters")
    case: str | None = same_as(CorpusConfig, "case")
    language: str | None = same_as(CorpusConfig, "language")
    noise: Any = same_as(CorpusConfig, "noise")
    interval: bool = setting(
        False,
        "If true, the WER's 95% interval is given too. Either of baseline and utt2spk implies it.",
    )
    baseline: str | None = setting(
        None, "This has other hypotheses, from which the paired difference is given.", main=True
    )
    utt2spk: str | None = setting(
        None,
        "This file has lines of an id and its speaker, so that an interval can resample speakers. "
        "With null, one is looked for beside a Kaldi text.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in ("ref", "hyp"):
            file_format = getattr(self, f"{side}_format")
            for key in (f"{side}_tiers", f"{side}_columns", f"{side}_transcript_suffix"):
                require(
                    file_format in (None, "corpus") or not getattr(self, key),
                    f"{key} does not apply to {side}_format={file_format}.",
                )

    def reading(self, side: str) -> CorpusConfig:
        """Return the settings with which ``ref`` or ``hyp`` is read."""
        return CorpusConfig(
            encoding=self.encoding,
            tiers=getattr(self, f"{side}_tiers"),
            columns=getattr(self, f"{side}_columns"),
            transcript_suffix=getattr(self, f"{side}_transcript_suffix"),
        )


@dataclass
class GpuConfig(Settings):
    """The settings of ``combo gpu``."""

    device: str = setting("cuda", "This GPU is checked, as cuda or cuda:N.", main=True)
    search: SearchConfig = same_as(ExperimentConfig, "search")
    minutes: float = setting(
        30.0, "The stages are run on this many minutes of made-up speech.", above=0, at_most=600
    )
    states: int = setting(
        2000,
        "The model has this many tied states, with eight Gaussians each.",
        at_least=100,
        at_most=20_000,
    )
    repeats: int = setting(
        50,
        "Each kernel is run this many times, and must give the same bits every time.",
        at_least=2,
    )
    out: str = setting("gpu-check.json", "The figures are written to this file.")
    overwrite: bool = overwrite_setting()
