"""Whisper's lists and scores, against transformers and brute force, on a tiny random model."""

import json
import shutil
from itertools import pairwise, product

import numpy as np
import pytest
import torch

import combo
from combo.common.errors import ComboError
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import grapheme_lexicon
from combo.system import whisper_search
from combo.system.whisper import WhisperRecogniser
from combo.system.whisper_search import _warped, beam_search, force
from tests.tiny_pretrained import MERGES, publish_whisper, utterance

RATE = 16000


def vocabulary_of(*words):
    lexicon = grapheme_lexicon(words)
    return Vocabulary.build(lexicon, phone_inventory(lexicon))


def noise(seconds):
    count = round(seconds * RATE)
    samples = np.random.default_rng(0).normal(0, 0.1, count) * np.sin(np.arange(count) / 2000)
    return samples.astype(np.float32)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whisper")
    return folder, *publish_whisper(folder)


@pytest.fixture(scope="module")
def whisper(published):
    return WhisperRecogniser.pretrained(str(published[0]), vocabulary_of("AB", "B"), "qu").eval()


@torch.no_grad()
def test_the_network_computes_what_transformers_does(published, whisper):
    _, model, extractor, tokenizer = published
    network, samples = whisper.network, noise(1.5)
    features = extractor(samples, sampling_rate=RATE, return_tensors="pt").input_features
    states = network.parts.layer_norm(
        network.encoder.encode(torch.tensor(np.pad(samples, (0, 8000))))
    )
    theirs = model.model.encoder(features).last_hidden_state[0]
    assert (states - theirs).abs().mean() < 0.05 * theirs.abs().mean()  # Ours is in 16 bits.

    window, text = whisper._window(samples), " ab bá"
    opening = "<|startoftranscript|><|qu|><|transcribe|><|notimestamps|>"
    tokens = torch.tensor([tokenizer.encode(opening + text).ids])
    assert tokens.tolist() == [window.opening + whisper.tokens.encode(text)]
    model.set_attn_implementation("eager")
    expected = model(
        encoder_outputs=(states[None],), decoder_input_ids=tokens, output_attentions=True
    )
    decoded = network(tokens, window.audio, aligning=True)
    torch.testing.assert_close(network.logits(decoded.states), expected.logits, atol=1e-3, rtol=0)
    torch.testing.assert_close(decoded.attention.softmax(3), expected.cross_attentions[1])


@torch.no_grad()
def test_a_wide_beam_finds_the_best_transcript_and_scores_each_as_if_it_were_given(whisper):
    window, allowed = whisper._window(noise(1)), whisper.tokens.encode(" ab b")
    barred = torch.full([len(whisper.tokens.numbers)], -torch.inf)
    barred[[*allowed, window.end]] = 0
    found = beam_search(whisper.network, window, barred, 256, tuple)
    assert len(found) == 255  # which are all that have room to end
    for tokens, score in found[::20]:
        forced = force(whisper.network, window, tokens, barred, aligning=False)
        assert forced.scores.sum() == pytest.approx(score, abs=1e-3)
    assert all(one.mean_score >= other.mean_score for one, other in pairwise(found))


@torch.no_grad()
def test_a_beam_keeps_the_sentences_that_the_plain_search_of_transformers_does(published, whisper):
    from transformers import GenerationMixin
    from transformers.modeling_outputs import BaseModelOutput

    network, samples = whisper.network, noise(2)
    window, barred = whisper._window(samples), torch.zeros(len(whisper.tokens.numbers))
    barred[window.end :] = -torch.inf  # The two differ in when they let a sentence end.
    states = network.parts.layer_norm(network.encoder.encode(torch.tensor(samples)))
    expected = GenerationMixin.generate(
        published[1],
        encoder_outputs=BaseModelOutput(states[None]),
        decoder_input_ids=torch.tensor([window.opening]),
        logits_processor=[lambda _, scores: (scores + barred).log_softmax(1)],
        num_beams=3,
        num_return_sequences=3,
        max_length=network.max_tokens,
    )
    found = beam_search(network, window, barred, 3, tuple)
    assert [window.opening + tokens for tokens, _ in found] == expected.tolist()


@torch.no_grad()
def test_a_search_that_never_ends_stops_where_it_first_looped(whisper, monkeypatch):
    window, barred = whisper._window(noise(2)), torch.zeros(len(whisper.tokens.numbers))
    barred[window.end :] = -torch.inf
    assert len(beam_search(whisper.network, window, barred, 1, tuple)[0].tokens) > 4

    start = beam_search(whisper.network, window, barred, 1, tuple)[0].tokens[:4]
    monkeypatch.setattr(whisper_search, "_is_looping", lambda tokens: tokens == start)
    assert beam_search(whisper.network, window, barred, 1, tuple)[0].tokens == start[:3]


def test_tokens_are_timed_by_the_best_warp(random):
    focus = random.normal(size=(4, 7))

    def total(starts):
        return sum(
            row[slice(*span)].sum() for row, span in zip(focus, pairwise([*starts, 7]), strict=True)
        )

    ordered = (starts for starts in product([0], *[range(8)] * 3) if sorted(starts) == list(starts))
    assert total(_warped(focus).tolist()) == pytest.approx(max(map(total, ordered)))


def test_text_is_spelt_as_the_corpus_spells(whisper):
    def spelt(text, *words):
        recogniser = WhisperRecogniser(whisper.network, whisper.tokens, vocabulary_of(*words))
        return " ".join(recogniser._words(text))

    text = " “Well-known, isn’t it?” Mr. A.B. [Music]"
    assert spelt(text, "ISN'T", "MR.") == "WELL KNOWN ISN'T IT MR. A B"
    assert spelt(text, "x-ray", "It") == "well-known isn't It mr a b"


def test_digits_are_written_only_if_the_corpus_has_them(whisper):
    (seven,) = whisper.tokens.encode("7")
    assert whisper._barred[seven] == -np.inf
    with_digits = WhisperRecogniser(whisper.network, whisper.tokens, vocabulary_of("b52"))
    assert with_digits._barred[seven] == 0


def test_lists_cover_audio_of_many_windows_and_survive_saving(published, tmp_path, device):
    folder = shutil.copytree(published[0], tmp_path / "model")
    whisper = WhisperRecogniser.pretrained(str(folder), vocabulary_of("AB"), None).to(device)
    cuts = [utterance(noise(5)), utterance(np.zeros(RATE)).with_id("silence")]
    sentences, silence = whisper.nbest_lists(cuts, 3).values()
    assert silence == [([], 0.0)]
    texts = [" ".join(word.text for word in sentence.words) for sentence in sentences]
    assert len(set(texts)) == 3 and sentences[0].score >= sentences[1].score >= sentences[2].score
    words = sentences[0].words
    times = [time for word in words for time in (word.start, word.end)]
    assert times == sorted(times) and 0 <= times[0] < 2 and 3 < times[-1] <= 5
    assert all(0 <= word.confidence <= 1 for word in words)
    whisper.save(tmp_path / "saved")
    shutil.rmtree(folder)
    hypothesis = combo.load(tmp_path / "saved", device).transcribe(cuts[0], nbest=3)
    assert [hypothesis.text, *hypothesis.alternatives] == texts


def test_texts_are_scored_whatever_their_capitals_and_punctuation(whisper):
    cut, texts = utterance(noise(1)), ["ab b", "Ab, B!", "b ab", "", "7", "ab " * 20]
    same, written, other, *possible, too_long = whisper.score_texts([cut], {cut.id: texts})[cut.id]
    assert same == written != other and np.isfinite([same, *possible]).all()
    assert too_long == -np.inf
    with pytest.raises(ComboError, match="a list of sentences"):
        whisper.score_texts([cut], {cut.id: "ab b"})
    long = utterance(noise(3))
    with pytest.raises(ComboError, match="at most 2 s"):
        whisper.score_texts([long], {long.id: texts})


def test_the_tokenizer_of_an_earlier_version_is_read(published, whisper, tmp_path):
    folder = shutil.copytree(published[0], tmp_path / "model")
    (folder / "tokenizer.json").unlink()
    (folder / "vocab.json").write_text(json.dumps(published[3].get_vocab()))
    merges = "\n".join(["#version: 0.2", *map(" ".join, MERGES)])
    (folder / "merges.txt").write_text(merges, encoding="utf-8")
    assert (
        WhisperRecogniser.pretrained(str(folder), whisper.vocabulary, None).tokens == whisper.tokens
    )


def test_what_needs_a_graph_is_refused(whisper, tmp_path):
    cut = utterance(noise(1))
    (tmp_path / "words").write_text("bab\n")
    for call in [
        lambda: whisper.align([cut]),
        lambda: whisper.tune([cut]),
        lambda: whisper.batches([cut]),
        lambda: whisper.word_lattice(cut),
        lambda: whisper.posteriors(cut),
        lambda: whisper.frame_scores(cut),
        lambda: whisper.transcribe_cuts([cut], supervision={cut.id: "AB"}),
        lambda: combo.rebuild_graph(whisper, lexicon=tmp_path / "words"),
    ]:
        with pytest.raises(ComboError, match="Whisper"):
            call()
    assert combo.evaluate(whisper, [cut]).word_counts.words == 1
