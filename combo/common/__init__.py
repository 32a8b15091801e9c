"""Small parts that know nothing of speech: errors, files, threads, ragged arrays."""
