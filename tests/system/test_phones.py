import combo
from combo.api.drafts import draft
from combo.language.lexicon import read_lexicon
from combo.scoring.errors import count_errors


def test_the_phones_are_those_that_are_heard_and_not_those_of_the_words(
    demo_run, demo_root, tmp_path, device
):
    """A grammar forces the wrong words, as a lexicon that lacks the right ones would."""
    lexicon, audio = read_lexicon(demo_root / "lexicon.txt"), min(demo_root.glob("test/*/*.wav"))
    said = audio.with_suffix(".txt").read_text().split()
    others = [word for word in lexicon if word not in said]
    (tmp_path / "others.txt").write_text("".join(f"0 0 {word}\n" for word in others) + "0\n")
    system = combo.load(demo_run / "systems" / "sat", device)
    phrases = draft(
        combo.rebuild_graph(system, grammar=tmp_path / "others.txt"), audio, phones=True
    )

    def phones_of(words):
        return [phone for word in words for phone in lexicon[word][0].phones]

    heard = [phone.text for phrase in phrases for phone in phrase.phones]
    chosen = phones_of(word.text for phrase in phrases for word in phrase.words)
    assert count_errors(phones_of(said), heard).wer < 35
    assert count_errors(phones_of(said), chosen).wer > 50
    assert all(p.start <= phone.start < phone.end <= p.end for p in phrases for phone in p.phones)
