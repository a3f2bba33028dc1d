"""Ranking, reference points and the elitist population of Liang and Leung (2011), shared by all methods."""
