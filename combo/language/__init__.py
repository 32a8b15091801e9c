"""Words, and what can be said with them: spelling, lexicons, language models and grammars.

This package makes the contents of Kaldi's ``data/local/dict`` and the language model, as Python
objects in which words and phones are still strings. ``combo.graphs`` numbers and compiles them.

``spelling`` is the rule for what a word is made of. ``orthography`` and ``marks`` choose that rule
for a corpus, and ``words`` applies it to transcripts. ``lexicon``, ``g2p`` and ``subwords`` give
pronunciations. ``ngram``, ``ngram_estimation`` and ``grammar`` say which words may follow which.
``preparation`` brings a user's files together.
"""
