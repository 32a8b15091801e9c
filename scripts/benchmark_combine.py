"""Make the figures of docs/combining.md.

    python scripts/benchmark_combine.py CORPORA OUT [NAME ...]

CORPORA holds an4/, killkan/ and yoruba/. The runs that give the members are trained in OUT unless
they are there already, as OUT/an4, OUT/killkan and OUT/yoruba. Each NAME is a key of COMBINATIONS.
"""

import argparse
from pathlib import Path

import combo
from combo.api.training import Run
from combo.cli.fuse import run as fuse
from combo.config.fusion import FileFusionConfig
from combo.scoring.ctm import read_ctm
from combo.scoring.errors import ErrorCounts, utterance_character_errors, utterance_errors

# The settings of each corpus, and those of the run that trains its members.
CORPORA = {
    "an4": ("corpus=an4", "method.systems=[sat]"),
    "killkan": ("corpus=folder", "method=pretrained"),
    "yoruba": ("corpus=folder", "method=pretrained"),
}
# A member with a slash is on the Hugging Face Hub, and any other is a system of the corpus's run.
COMBINATIONS = {
    "an4-wav2vec2": ("sat", "facebook/wav2vec2-base-960h"),
    "killkan-encoder": ("sat", "encoder_mpe"),
    "yoruba-encoder": ("sat", "encoder_mpe"),
}


def combined(name: str, corpora: Path, out: Path) -> Run:
    corpus = name.partition("-")[0]
    layout, method = CORPORA[corpus]
    settings = [layout, f"corpus.root={corpora / corpus}"]
    if not (out / corpus).exists():
        combo.train([*settings, method, f"out={out / corpus}"])
    members = [
        member if "/" in member else str(out / corpus / "systems" / member)
        for member in COMBINATIONS[name]
    ]
    settings += ["method=combine", f"method.members=[{','.join(members)}]"]
    return combo.train([*settings, f"out={out / name}", f"cache={out / 'cache'}"])


def rates_of_files(run: Run, members: list[str], fusion: str) -> str:
    """Return the WER and CER on test of ``combo fuse``, which sees only the members' CTM files."""
    inputs = [str(run.out / "hypotheses" / member / "test.ctm") for member in members]
    fused = run.out / f"{fusion}.ctm"
    fuse(FileFusionConfig(inputs=inputs, fusion=fusion, out=str(fused)))
    corpus = combo.load_corpus(run.settings["corpus.root"], name=run.settings["corpus.name"])
    said = {cut.id: cut.supervisions[0].text.split() for cut in corpus.test}
    found = {name: hypothesis.text.split() for (name, _), hypothesis in read_ctm(fused).items()}
    counts = (errors(said, found) for errors in (utterance_errors, utterance_character_errors))
    return ", ".join(f"{sum(own.values(), ErrorCounts()).wer:.2f}" for own in counts)


def show(name: str, run: Run) -> None:
    print(f"\n{name}: WER and CER on dev, on test, and CPU seconds to decode test")
    for system, splits in run.figures.items():
        rates = (f"{splits[split]['wer']:.2f}, {splits[split]['cer']:.2f}" for split in splits)
        print(f"| `{system}` | {' | '.join(rates)} | {splits['test']['cpu_seconds']:.0f} |")
    gains = run.results["methods"]["combine"]["differences"]["combination"]["test"]
    print({key: value for key, value in gains.items() if "gain" in key})
    print(run.results["models"]["combination"])
    members = sorted(
        run.figures.keys() - {"combination", "union"},
        key=lambda own: run.figures[own]["dev"]["wer"],
    )
    for member in members:
        print(member, run.results["models"][member]["calibration"])
    for fusion in ("rover", "letter_vote"):
        print(f"combo fuse fusion={fusion} on test: {rates_of_files(run, members, fusion)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=list(COMBINATIONS))
    arguments = parser.parse_args()
    for name in arguments.names:
        show(name, combined(name, arguments.corpora, arguments.out))


if __name__ == "__main__":
    main()
