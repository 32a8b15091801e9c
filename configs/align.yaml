defaults:
  - align_schema
  - app
  - corpus: demo
  - _self_

checkpoint: ??? # a folder under systems/
split: test
out: ??? # folder for SPLIT.words.ctm, SPLIT.phones.ctm and SPLIT-textgrids/
format: null # eaf, textgrid or srt, or a list of them, for a file for each recording in SPLIT-recordings/
times: utterance # or recording: from whose start the CTM files count

hydra:
  help:
    header: "corpus=NAME chooses an4, demo, folder or mini_librispeech.\n"
