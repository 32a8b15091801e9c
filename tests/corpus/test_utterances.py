from combo.audio.samples import speaker_of


def test_names_that_differ_only_in_capitals_are_one_speaker_in_all_splits(files, caplog):
    names = {"train": ["ANNA", "Anna", "Anna", "Ánna"], "dev": ["anna"], "test": ["A\u0301NNA"]}
    for split, speakers in names.items():
        rows = ["audio,text,speaker"]
        for number, speaker in enumerate(speakers):
            files.tone(f"{split}/{split}{number}.wav", 0.1, pitches=(100 * len(split) + number,))
            rows.append(f"{split}{number}.wav,yes no,{speaker}")
        files.write(f"{split}/metadata.csv", "\n".join(rows))
    corpus = files.corpus()
    assert list(map(speaker_of, corpus.train)) == ["Anna", "Anna", "Anna", "Ánna"]
    assert list(map(speaker_of, [*corpus.dev, *corpus.test])) == ["Anna", "Ánna"]
    assert corpus.overlaps["dev"].speakers == 1
    assert "ANNA = Anna" in caplog.text
