"""Finding words and phrases in recordings that have no transcripts.

Start with ``index``, whose :class:`SearchIndex` does all of it. ``decoding`` turns recordings into
lattices with posteriors, ``archive`` finds which need that, and ``store`` keeps the lattices in a
file. ``terms`` spells what is searched for, ``matching`` finds it in a lattice, and ``hits`` merges
and scores the matches. ``term_weighted_value`` measures a search, and ``tuning`` fits its settings.
"""
