"""Emitters propose the start points of local searches, as those of pyribs propose solutions."""
