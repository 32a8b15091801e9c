"""Users' files to lhotse cuts, a lexicon and a language model. All input checking lives here."""
