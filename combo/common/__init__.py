"""The parts that know nothing of speech: errors, files, storage, threads, arrays and GPUs."""
