"""Words and what can be said with them: spelling, lexicons, language models and grammars."""
