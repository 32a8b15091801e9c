defaults:
  - transcribe_schema
  - app
  - _self_

checkpoint: ??? # a folder under systems/
audio: ??? # a file or a folder
format: text # text, ctm or json
nbest: 1 # sentences for each file, with format=json
