"""The words of a CTM by recording, shared among a corpus's utterances and their pieces."""

from lhotse import MonoCut, Recording

from combo.audio.pieces import Pieces, piece_of
from combo.experiment.members import _by_utterance, in_pieces
from combo.scoring.ctm import read_ctm
from combo.scoring.hypotheses import Word

CALL = Recording("my call", [], 8000, 80000, 10.0, channel_ids=[0, 1])


def cut(name, start, end, channel=0):
    return MonoCut(name, start, end - start, channel, recording=CALL)


def test_each_word_goes_to_the_utterance_that_holds_it_on_its_channel(tmp_path):
    path = tmp_path / "call.ctm"
    path.write_text(
        "my_call A 0.75 0.5 early 1\nmy_call A 2 1 one 1\nmy_call A 4 1 aside 1\n"
        "my_call A 6 1 two 1\nmy_call B 2 1 other 1\nelsewhere A 2 1 no 1\n"
    )
    cuts = [cut("a", 1, 3), cut("b", 6, 9), cut("c", 2, 9, channel=1)]
    assert _by_utterance(read_ctm(path), cuts, "dev", path) == {
        "a": [("early", 0, 0.25, 1), ("one", 1, 2, 1)],
        "b": [("two", 0, 1, 1)],
        "c": [("other", 0, 1, 1)],
    }


def test_a_long_utterance_s_words_all_reach_a_piece():
    whole = cut("a", 0, 10)
    first, second = piece_of(whole, 1, 4), piece_of(whole, 6, 9)
    words = [Word(str(start), start, start + 0.5) for start in (0, 2, 5, 7)]
    divided = in_pieces(words, Pieces(whole, [first, second]))
    assert [word.text for word in divided[first.id]] == ["0", "2", "5"]
    assert divided[second.id] == [("7", 1, 1.5, None)]
    assert in_pieces(words, Pieces(whole, [])) == {"a": words}
