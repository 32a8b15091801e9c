import soundfile

from combo.audio.samples import read_audio
from combo.config.corpus import CorpusConfig
from combo.config.features import MfccConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.features.mfcc import Mfcc
from combo.training.gmm_stages import train_vtln


def test_vtln_undoes_a_planted_change_of_frequency(demo_root, tmp_path, device):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "train", []))
    extractor = Mfcc(MfccConfig(), 16000).to(device)
    warper = train_vtln(cuts, extractor, seed=0)
    warps = warper.choose_for_speakers(cuts, extractor)
    speaker = min(warps, key=lambda name: abs(warps[name] - 1))
    speech = [read_audio(cut, 16000) for cut in cuts if cut.supervisions[0].speaker == speaker]
    for name, rate in {"higher": 17600, "lower": 14400, "brief": 16000}.items():
        with soundfile.SoundFile(tmp_path / f"{name}.wav", "w", rate, 1) as file:
            for samples in [speech[0][:3000]] if name == "brief" else speech:
                file.write(samples)
    found = warper.choose_for_speakers(cuts_from_audio(tmp_path), extractor)
    assert abs(found["higher"] * 1.1 - warps[speaker]) < 0.05
    assert abs(found["lower"] * 0.9 - warps[speaker]) < 0.05
    assert found["brief"] == 1
