defaults:
  - transcribe_schema
  - app
  - _self_

checkpoint: ??? # a folder under systems/
audio: ??? # a file or a folder
format: text # text, ctm and json are printed; eaf, textgrid and srt are written to out
out: null # folder for a file for each recording
overwrite: false # replace files there that you have changed, and keep a copy
nbest: 1 # sentences for each file, with format=json
