"""One short file for each method, which reads like its experiment."""
