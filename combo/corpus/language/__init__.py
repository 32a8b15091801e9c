"""What can be said: n-grams of text, closed grammars, and subword units."""
