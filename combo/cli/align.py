"""``combo align``"""

from pathlib import Path

from combo.checkpoint import load
from combo.cli.config.align import AlignConfig
from combo.common.errors import require
from combo.common.files import atomic_folder, file_stems, write_text
from combo.corpus.faults import Fault, report
from combo.corpus.loading import load_split
from combo.scoring.hypotheses import Hypothesis, format_ctm
from combo.scoring.textgrids import write_textgrid
from combo.system.system import single_systems
from combo.system.timing import time_transcripts


def run(config: AlignConfig) -> None:
    out, split = Path(config.out).expanduser(), config.split
    system = single_systems(load(config.checkpoint, config.device, config.search.engine))[0]
    words, spelling = system.vocabulary.real_words, system.vocabulary.spelling
    cuts = load_split(config.corpus, split, words, whole=True, spelling=spelling)
    out.mkdir(parents=True, exist_ok=True)
    timings = time_transcripts(system, cuts)
    failures = [
        Fault(cut.place, f"{cut.id}, {each.start:.2f} to {each.end:.2f} s: {each.text}")
        for cut in cuts
        for each in timings[cut.id].unaligned
    ]
    report(f"Words that do not fit their audio, all listed in {split}.unaligned.txt", failures)
    write_text(out / f"{split}.unaligned.txt", "".join(f"{fault}\n" for fault in failures))
    aligned = [cut for cut in cuts if timings[cut.id].words]
    require(aligned, f"Nothing in {split} aligns. Check that the transcripts match the audio.")
    for unit in ("words", "phones"):
        timed = {cut.id: Hypothesis(getattr(timings[cut.id], unit)) for cut in aligned}
        write_text(out / f"{split}.{unit}.ctm", format_ctm(timed))
    with atomic_folder(out / f"{split}-textgrids") as folder:
        for cut, stem in zip(aligned, file_stems(cut.id for cut in aligned), strict=True):
            tiers = {"words": timings[cut.id].words, "phones": timings[cut.id].phones}
            write_textgrid(folder / f"{stem}.TextGrid", tiers, cut.start, cut.duration)
    words = sum(len(timing.words) for timing in timings.values())
    print(f"{out}: {words} words aligned, in {len(aligned)} of {len(cuts)} utterances")
