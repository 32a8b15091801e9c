# Downloaded with its official lexicon and LM, unless root holds it.
name: mini_librispeech
