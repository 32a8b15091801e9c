"""From a user's files to lhotse cuts, a lexicon and a language model, with all input checked.

This is the data preparation of a Kaldi recipe. Start with ``loading``, which does all of it.
``layouts`` says where a corpus keeps its parts, and readers such as ``folder``, ``kaldi`` and
``manifests`` list its utterances. ``utterances`` checks those and makes cuts of them,
``transcripts`` spells their text, and ``splits`` and ``overlap`` keep dev and test apart from
training. ``check`` reports on a corpus without training on it.
"""
