"""What can be said: a corpus's texts and language model, closed grammars, and subword units."""
