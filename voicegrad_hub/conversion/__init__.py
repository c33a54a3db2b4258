"""One recording's way through: analysis, melody, sampling, vocoding and loudness."""
