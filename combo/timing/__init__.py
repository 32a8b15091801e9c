"""Where the words of a transcript lie in a recording of any length."""
