defaults:
  - graph_schema
  - app
  - _self_

checkpoint: ??? # a run's folder, or one under its systems/
out: ??? # folder for the new checkpoint
lexicon: null # words to add, each with its phones or alone
text: null # sentences to mix into the language model
lm: null # or an ARPA file to replace it
grammar: null # or all that may be said: phrases, or an FSA in OpenFst's text form
encoding: null # code page of files that are not Unicode, such as cp1252
