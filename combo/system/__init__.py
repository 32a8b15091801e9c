"""One recogniser: its acoustic model, its passes of decoding, and what a caller can ask of it.

Start with ``recogniser``, which has the public calls, and ``system``, which implements them for one
``model``. ``given_audio`` and ``transcribed`` check what a caller gives, and ``saving`` writes a
checkpoint.

- ``recordings`` divides whole recordings into pieces and joins their words again, and
  ``phrase_ends`` helps it to make phrases of those.
- ``decoder`` makes lattices, after ``fmllr`` and ``mllr`` have adapted to each speaker.
  ``first_pass`` gives those adapted frames to another system.
- ``rescoring`` applies larger LMs, ``lattice_reader`` reads the best words, and ``verification``
  holds them to a closed grammar. ``tuning`` finds the weights under which they are read.
- ``aligner`` aligns utterances, and gives an ``alignment``. For transcripts that are long or may
  not fit, ``transcript_alignment`` runs a ``coarse_search`` first.
- ``frame_values`` and ``word_lattices`` are the scores, posteriors and lattices that a user gets.
"""
