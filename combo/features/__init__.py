"""Waveforms become the frames that an acoustic model scores here.

An ``extractor``, such as ``mfcc``, ``plp``, ``gammatone`` or a pretrained ``encoder``, computes a
feature from audio. ``extraction`` writes it to an archive, which a ``dataset`` reads in batches. A
model's ``front_end`` then passes each batch through layers, most of which are in ``frames``.
"""
