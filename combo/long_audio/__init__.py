"""Long recordings: finding where a transcript lies in one, and cutting it into utterances."""
