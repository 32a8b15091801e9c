import json

import pytest

BOTH = [(0.25, 1.8, "one two"), (2.1, 4, "three")]
SEGMENTS = [{"start": start, "end": end, "text": f" {text}"} for start, end, text in BOTH]
WHISPER_X = {
    "segments": [{**segment, "speaker": "S1", "words": [{"word": "x"}]} for segment in SEGMENTS],
    "word_segments": [{"word": "x", "start": 0.25, "end": 1}],
    "language": "en",
}
WHISPER_CPP = {
    "result": {"language": "en"},
    "transcription": [
        {
            "timestamps": {"from": f"00:00:0{start}", "to": f"00:00:0{end}"},
            "offsets": {"from": round(1000 * start), "to": round(1000 * end)},
            "text": text,
        }
        for start, end, text in BOTH
    ],
}
PIPELINE = {"text": "all", "chunks": [{"timestamp": span[:2], "text": span[2]} for span in BOTH]}


@pytest.mark.parametrize(
    ("content", "speaker"), [(WHISPER_X, "S1"), (WHISPER_CPP, None), (PIPELINE, None)]
)
def test_the_json_of_whisper_s_relatives_gives_its_segments(read_transcript, content, speaker):
    assert read_transcript(".json", json.dumps(content)) == [(*span, speaker) for span in BOTH]
