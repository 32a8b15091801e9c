from collections import Counter, defaultdict

import pytest
from lhotse.utils import fastcopy

from combo.audio.samples import speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.features.speakers import cluster_speakers, mixed_folders, with_speaker_clusters


@pytest.fixture(scope="module")
def cuts(corpora):
    return list(load_split(CorpusConfig("an4", str(corpora / "an4")), "test", []))


def anonymous(cuts):
    return [cut.map_supervisions(lambda said: fastcopy(said, speaker=None)) for cut in cuts]


def test_groups_follow_the_real_speakers_and_have_enough_speech(cuts):
    voices, groups = cluster_speakers(anonymous(cuts), 16000, 10.0), defaultdict(list)
    for cut in cuts:
        groups[voices[cut.id]].append(cut)
    commonest = [
        Counter(map(speaker_of, cluster)).most_common(1)[0][1] for cluster in groups.values()
    ]
    assert sum(commonest) > 0.85 * len(cuts)
    assert len(groups) <= 15
    assert min(sum(cut.duration for cut in cluster) for cluster in groups.values()) >= 10


def test_named_speakers_stay_and_the_order_of_cuts_is_nothing(cuts):
    mixed = [*cuts[:26], *anonymous(cuts[26:52])]
    voices = cluster_speakers(mixed, 16000, 10.0)
    assert voices == cluster_speakers(mixed[::-1], 16000, 10.0)
    speakers = list(map(speaker_of, with_speaker_clusters(mixed, voices)))
    assert speakers[:26] == list(map(speaker_of, cuts[:26]))
    assert len(set(speakers[26:]) - set(speakers[:26])) in (2, 3)
    assert not cluster_speakers(mixed, 16000, 0.0)


def test_named_speakers_with_little_speech_can_be_pooled_but_are_never_split(cuts):
    voices = cluster_speakers(cuts, 16000, 100.0, pool_below=1000.0)
    assert len({(speaker_of(cut), voices[cut.id]) for cut in cuts}) == 10
    assert len(set(voices.values())) <= 3


def test_only_a_folder_with_several_speakers_is_mixed(cuts):
    speakers = sorted(set(map(speaker_of, cuts)))
    assert mixed_folders(cuts, speakers, 16000) == []
    folders = {cut.id: f"pair {speakers.index(speaker_of(cut)) % 5}" for cut in cuts}
    pairs = sorted(set(folders.values()))
    assert mixed_folders(with_speaker_clusters(cuts, folders), pairs, 16000) == pairs


def test_a_folder_of_single_words_is_trusted(cuts):
    words = with_speaker_clusters(
        [cut.truncate(duration=1.0, preserve_id=True) for cut in cuts],
        {cut.id: "a" for cut in cuts},
    )
    assert mixed_folders(words, ["a"], 16000) == []
