"""Reading Kaldi data directories."""

import pytest

from combo.audio.samples import audio_fingerprints, read_audio
from combo.common import errors
from combo.common.errors import ComboError


@pytest.fixture
def directory(files):
    """Writes the files of a data directory, beside one second of audio in ``a.wav``."""
    files.tone("a.wav")
    files.spoken("dev/d", "yes")

    def write(split="test", scp="a a.wav", **tables):
        for name, content in {"wav.scp": scp, "text": "a yes", **tables}.items():
            files.write(f"{split}/{name}", content)
        return files

    return write


def test_order_is_free_and_speakers_are_optional(directory, caplog):
    files = directory(scp="b a.wav\na a.wav", text="a yes\nb")
    assert list(files.texts("test").items()) == [("a", "yes"), ("b", "")]
    assert [cut.supervisions[0].speaker for cut in files.split("test")] == ["a", "b"]
    assert "its own speaker" in caplog.text


@pytest.mark.parametrize("table", [{"utt2spk": "a anna"}, {"spk2utt": "anna a"}])
def test_either_speaker_table_serves(directory, table):
    assert directory(**table).split("test")[0].supervisions[0].speaker == "anna"


def test_paths_are_tried_against_root_split_and_working_directory(directory, monkeypatch):
    files = directory(scp="a a.wav\nb my b.wav\nc c.wav", text="a x\nb x\nc x")
    files.tone("test/my b.wav", seconds=2)
    monkeypatch.chdir(files.tone("work/c.wav", seconds=3).parent)
    assert [cut.duration for cut in files.split("test")] == [1, 2, 3]


def test_a_path_may_be_quoted_or_written_as_windows_and_macos_write_it(directory):
    files = directory(scp='a "wav\\e\u0301.wav"')
    files.tone("wav/é.wav", seconds=2)
    assert files.split("test")[0].duration == 2


def test_a_repeated_id_is_refused_with_both_lines(directory):
    with pytest.raises(ComboError, match=r"text:3: the id a is repeated from .*text:1"):
        directory(text="a yes\n\na no").split("test")


def test_training_skips_and_lists_what_it_cannot_use(directory, caplog):
    scp = "a a.wav\nmute a.wav\nlost lost.wav\nblank a.wav\nbrief brief.wav"
    files = directory("train", scp, text="a yes\nlost no\nunheard no\nblank .\nbrief no")
    files.tone("brief.wav", seconds=0.01)
    directory("test")
    assert files.texts("train") == {"a": "yes"}
    for listed in (
        "skipped (4)",
        "corpus.untranscribed=DIR (1)",
        "lost.wav",
        "unheard has a",
        "blank has",
        "brief is short",
    ):
        assert listed in caplog.text


def test_digital_silence_is_skipped_in_training_but_evaluated(directory, caplog):
    for split in ("train", "test"):
        files = directory(split, scp="a a.wav\nz z.flac", text="a yes\nz no")
    files.tone("z.flac", pitches=(0,))
    assert (list(files.texts("train")), list(files.texts("test"))) == (["a"], ["a", "z"])
    assert "z.flac: the audio is empty or digital silence" in caplog.text


def test_evaluation_never_loses_a_reference(directory):
    files = directory(scp="a a.wav\nlost lost.wav", text="a yes\nlost no\nunheard no")
    with pytest.raises(ComboError, match=r"(?s)wav.scp:2: .*lost.wav.*text:3: unheard"):
        files.split("test")


def test_segments_are_clipped_to_the_audio(directory):
    files = directory(
        scp="r a.wav", segments="a r 0.25 0.5\nb r 0.5 1.5\nc r 0.25 -1", text="a x\nb x\nc x"
    )
    spans = [(cut.start, len(read_audio(cut, 16000))) for cut in files.split("test")]
    assert spans == [(0.25, 4000), (0.5, 8000), (0.25, 12000)]


@pytest.mark.parametrize("span", ["0 1.6", "1.2 1.3", "0.5 0.2", "-1 1", "0 nan", "0", "x y"])
def test_a_bad_segment_is_reported_with_its_line(directory, span):
    with pytest.raises(ComboError, match="segments:1: "):
        directory(scp="r a.wav", segments=f"a r {span}").split("test")


@pytest.mark.parametrize("limit", ["UTTERANCE_SECONDS", "UTTERANCE_WORDS"])
def test_an_oversized_utterance_is_refused(directory, monkeypatch, limit):
    monkeypatch.setattr(errors, limit, 0)
    with pytest.raises(ComboError, match="a is over the limit"):
        directory().split("test")


def test_pipes_run_only_when_allowed(directory, files, monkeypatch, pitch):
    monkeypatch.chdir(files.root)
    directory(scp="a touch ran; cat a.wav |")
    with pytest.raises(ComboError, match=r"wav\.scp:1: .*allow_pipes=true"):
        files.split("test")
    assert not files.path("ran").exists()
    cuts = files.split("test", allow_pipes=True)
    assert pitch(read_audio(cuts[0], 16000)) == 440
    before = audio_fingerprints(cuts)
    files.tone("a.wav", pitches=(880,))
    assert audio_fingerprints(cuts) != before


def test_a_failing_pipe_shows_its_exit_code_and_stderr(directory):
    files = directory("train", scp="a (printf 'no %s' disk >&2; exit 3) | cat |")
    with pytest.raises(ComboError, match=r"wav\.scp:1: .*exit code 3: no disk"):
        files.split("train", allow_pipes=True)


@pytest.mark.parametrize("path", ["/home/anna/data/test/wav/u1.wav", r"C:\data\wav\u1.wav", None])
def test_audio_is_found_with_paths_from_another_computer_or_with_no_wav_scp(files, path):
    files.tone("test/wav/u1.wav")
    files.write("test/text", "u1 one two")
    if path:
        files.write("test/wav.scp", f"u1 {path}")
    assert files.texts("test") == {"u1": "one two"}
