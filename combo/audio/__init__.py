"""Audio files become samples here.

Most callers need only ``samples.read_audio``. Beneath it, ``sources`` opens a file or a pipe with
``sound_files`` (libsndfile) or ``ffmpeg``, and ``decoded`` caches what must be decoded whole.
``channels`` and ``sides`` find the channel that has the speech. ``speech`` finds it in time, with
``silero`` and ``pauses``, and cuts it into ``pieces``.
"""
