"""What the settings of several verbs share."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from combo.common.errors import require
from combo.common.text import check_encoding
from combo.config.corpus import COLUMNS, CorpusConfig, check_spelling
from combo.config.decoding import SearchConfig
from combo.config.fusion import FileFusionConfig
from combo.config.methods import MethodConfig
from combo.config.papers import MERGE_CRITERIA, RefinementConfig, check_refinement
from combo.config.training import ExperimentConfig

# --- What the settings of several verbs share.

ANNOTATION_FORMATS = ("eaf", "textgrid", "srt")  # written as a file for each recording


def check_format(name: str, *choices: str) -> None:
    require(name in choices, f"format={name} is unknown. Choose {', '.join(choices)}.")


@dataclass
class CheckpointConfig:
    checkpoint: str = MISSING
    imports: list[str] = field(default_factory=list)  # modules of your own that it needs
    device: str = "auto"
    search: SearchConfig = field(default_factory=SearchConfig)


@dataclass
class SplitConfig(CheckpointConfig):
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    split: str = "test"
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(
            self.split.strip(".") and not {"/", "\\"} & set(self.split),
            f"split={self.split} must be the name of a split, not a path.",
        )


# --- Settings of ``combo align``.


@dataclass
class AlignConfig(SplitConfig):
    format: Any = None  # of a file for each recording: eaf, textgrid or srt, or a list of them
    times: str = "utterance"  # from whose start the CTM files count; or recording

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.formats:
            check_format(name, *ANNOTATION_FORMATS)
        require(self.times in ("utterance", "recording"), "times must be utterance or recording.")

    @property
    def formats(self) -> list[str]:
        is_list = hasattr(self.format, "append")
        return list(self.format) if is_list else [] if self.format is None else [self.format]


# --- Settings of ``combo cache``.


@dataclass
class CacheConfig:
    out: str = MISSING
    keep_gb: float | None = None
    keep_days: float | None = None

    def __post_init__(self) -> None:
        for name in ("keep_gb", "keep_days"):
            require((getattr(self, name) or 0) >= 0, f"{name} must not be negative.")


# --- Settings of ``combo check``.


@dataclass
class CheckConfig:
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    out: str | None = None  # a folder for the corpus as it was read
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(self.out or not self.overwrite, "overwrite needs out=DIR.")


# --- Settings of ``combo eval``.


@dataclass
class EvalConfig(SplitConfig):
    rescore_lm: str | None = None
    supervision: str | None = None
    lattices: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.lattices in (None, "slf", "kaldi"), "lattices must be slf or kaldi.")


# --- Settings of ``combo fuse``.

FuseConfig = FileFusionConfig


# --- Settings of ``combo gpu``.


@dataclass
class GpuConfig:
    device: str = "cuda"
    search: SearchConfig = field(default_factory=SearchConfig)
    minutes: float = 30.0
    states: int = 2000
    repeats: int = 50
    out: str = "gpu-check.json"
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        require(0 < self.minutes <= 600, "minutes must be above 0, and at most 600.")
        require(100 <= self.states <= 20_000, "states must be from 100 to 20000.")
        require(self.repeats >= 2, "repeats must be at least 2.")


# --- Settings of ``combo graph``.


@dataclass
class GraphConfig:
    checkpoint: str = MISSING
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    lexicon: str | None = None
    text: str | None = None
    lm: str | None = None
    grammar: str | None = None
    encoding: str | None = None
    imports: list[str] = field(default_factory=list)  # modules of your own that it needs

    def __post_init__(self) -> None:
        check_encoding(self.encoding)


# --- Settings of ``combo report``.


@dataclass
class ReportConfig:
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy


# --- Settings of ``combo restructure``.


@dataclass
class OptionalCorpusConfig(CorpusConfig):
    name: str = ""  # no corpus

    def __post_init__(self) -> None:
        if self.name:
            super().__post_init__()
            return
        defaults = vars(CorpusConfig())
        for key, value in vars(self).items():
            require(key == "name" or value == defaults[key], f"corpus.{key} needs corpus=NAME.")


@dataclass
class RestructureConfig(CheckpointConfig):
    gaussians: int = MISSING
    out: str = MISSING
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy
    criterion: str = "entropy"
    refinement: str | None = "vem"
    refine: RefinementConfig = field(default_factory=RefinementConfig)
    corpus: OptionalCorpusConfig = field(default_factory=OptionalCorpusConfig)
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            self.criterion in MERGE_CRITERIA,
            f"criterion={self.criterion} is unknown. Choose {', '.join(MERGE_CRITERIA)}.",
        )
        check_refinement(self.refinement, bool(self.corpus.name), "corpus")


# --- Settings of ``combo score``.

_FILE_FORMATS = ("text", "trn", "stm", "ctm", "lines", "corpus")


@dataclass
class ScoreConfig:
    ref: str = MISSING
    hyp: str = MISSING
    format: str = "text"
    encoding: str | None = None
    ref_format: str | None = None  # text, trn, stm, ctm, lines or corpus; None detects it
    hyp_format: str | None = None
    ref_tiers: Any = None  # these six are as corpus.tiers and the rest, each for one side
    hyp_tiers: Any = None
    ref_columns: dict[str, Any] = field(default_factory=dict)
    hyp_columns: dict[str, Any] = field(default_factory=dict)
    ref_transcript_suffix: str | None = None
    hyp_transcript_suffix: str | None = None
    checkpoint: str | None = None  # whose spelling rule and words to use, as eval does
    letters: str | None = None  # these four are as corpus.letters and the rest
    case: str | None = None
    language: str | None = None
    noise: Any = None
    interval: bool = False  # either of the next two implies it
    baseline: str | None = None  # other hypotheses, to compare with
    utt2spk: str | None = None  # lines of "<id> <speaker>"; None looks beside a Kaldi text

    def __post_init__(self) -> None:
        check_format(self.format, "text", "json")
        check_encoding(self.encoding)
        check_spelling(self.letters, self.case, self.language, self.noise)
        for key in ("ref_format", "hyp_format"):
            require(
                getattr(self, key) in (None, *_FILE_FORMATS),
                f"{key}={getattr(self, key)} is unknown. Choose {', '.join(_FILE_FORMATS)}.",
            )
        for side in ("ref", "hyp"):
            for role in getattr(self, f"{side}_columns"):
                known = ", ".join(COLUMNS)
                require(role in COLUMNS, f"{side}_columns.{role} is unknown. Use {known}.")
            format = getattr(self, f"{side}_format")
            for key in (f"{side}_tiers", f"{side}_columns", f"{side}_transcript_suffix"):
                require(
                    format in (None, "corpus") or not getattr(self, key),
                    f"{key} does not apply to {side}_format={format}.",
                )

    def reading(self, side: str) -> CorpusConfig:
        """Return the settings with which ``ref`` or ``hyp`` is read."""
        return CorpusConfig(
            encoding=self.encoding,
            tiers=getattr(self, f"{side}_tiers"),
            columns=getattr(self, f"{side}_columns"),
            transcript_suffix=getattr(self, f"{side}_transcript_suffix"),
        )


# --- Settings of ``combo train``.


@dataclass
class TrainConfig(ExperimentConfig):
    method: MethodConfig = MISSING
    imports: list[str] = field(default_factory=list)  # modules of your own that init needs
    keep_gb: float | None = None  # of this run's stages, in the cache that it leaves

    def __post_init__(self) -> None:
        super().__post_init__()
        require((self.keep_gb or 0) >= 0, "keep_gb must not be negative.")
        fine_tuning = self.init is not None
        reason = "with init, whose checkpoint fixes it" if fine_tuning else "without init"
        fixed = ["features", "baseline_feature", "hmm", "tree"]
        for prefix, group, defaults, keys in [
            ("", self, ExperimentConfig(), fixed * fine_tuning),
            ("corpus.", self.corpus, CorpusConfig(), ["sample_rate"] * fine_tuning),
            ("method.", self.method, type(self.method)(), self.method.unused(fine_tuning)),
        ]:
            for key in keys:
                is_default = getattr(group, key) == getattr(defaults, key)
                require(is_default, f"{prefix}{key} cannot be set {reason}.")


# --- Settings of ``combo transcribe``.


@dataclass
class TranscribeConfig(CheckpointConfig):
    audio: str = MISSING
    format: str = "text"
    channel: int | None = None  # counted from 0; None is each side of a call, or else one channel
    nbest: int = 1
    out: str | None = None
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        check_format(self.format, "text", "ctm", "json", *ANNOTATION_FORMATS)
        if self.format in ANNOTATION_FORMATS:
            require(
                self.out, f"format={self.format} writes a file for each recording. Give out=DIR."
            )
        else:
            require(
                self.out is None and not self.overwrite,
                f"format={self.format} is printed. out and overwrite are for "
                f"format={', '.join(ANNOTATION_FORMATS)}.",
            )
        require((self.channel or 0) >= 0, "channel must be 0 or more.")
        require(self.nbest == 1 or self.format == "json", "nbest needs format=json.")
