"""Stock pipelines: their arguments, conditioning and decoding, and saving them with an allocation."""
