import pytest
import torch

from combo.config.corpus import CorpusConfig
from combo.config.features import FeatureConfig, GammatoneConfig, MfccConfig, PlpConfig
from combo.corpus.loading import load_split
from combo.features.extraction import precomputed, temporary_dataset
from combo.features.frames import Deltas, Projection, Splice
from combo.features.front_end import FrontEnd
from combo.features.gammatone import Gammatone
from combo.features.plp import Plp
from combo.papers.tandem import TandemNetwork, with_derivatives


@pytest.fixture(scope="module")
def cuts(demo_root):
    return list(load_split(CorpusConfig(root=str(demo_root)), "test", []))[:5]


@pytest.fixture
def features(device):
    """With the sizes of the tandem paper."""
    framing = MfccConfig(cepstra=16)
    mfcc = FrontEnd(FeatureConfig(framing), 16000).to(device)
    others = (
        Plp(PlpConfig(cepstra=16), framing, 16000),
        Gammatone(GammatoneConfig(), framing, 16000),
    )
    return [mfcc, *map(mfcc.reading, others)]


def test_front_ends_side_by_side_give_what_each_gives_alone(features, cuts):
    mfcc, plp, gammatone = features
    inner = FrontEnd.beside([gammatone, plp.then(Splice(1))])
    parts = [plp.then(Deltas()), inner, mfcc]
    joined = FrontEnd.beside(parts)
    assert [extractor.name for extractor in joined.extractors] == ["plp", "gammatone", "mfcc"]
    batch = temporary_dataset(cuts, joined)[0]
    assert torch.equal(joined(batch).values, torch.cat([part(batch).values for part in parts], 1))


def test_the_network_has_the_paper_s_numbers_of_inputs(features, cuts):
    batch = temporary_dataset(cuts, FrontEnd.beside(features))[0]
    for count, inputs in enumerate([297, 594, 873], 1):
        front_end = FrontEnd.beside([with_derivatives(feature) for feature in features[:count]])
        assert front_end.then(Splice(4))(batch).values.shape[1] == inputs


def test_a_costly_layer_runs_once_and_its_output_serves_no_other_network(features, cuts):
    def front_end(seed):
        random = torch.Generator().manual_seed(seed)
        network = TandemNetwork.untrained(1, [48, 8, 4], ["relu", "linear"], random)
        return features[0].then(network, Projection(torch.eye(4)[:2]))

    one, other, calls = front_end(0), front_end(1), []
    plain = temporary_dataset(cuts, one)
    expected, data = (
        [front_end(plain[0]).values for front_end in (one, other)],
        precomputed(plain, one),
    )
    one.layers[0].register_forward_hook(lambda *_: calls.append(1))
    torch.testing.assert_close([front_end(data[0]).values for front_end in (one, other)], expected)
    assert not calls
