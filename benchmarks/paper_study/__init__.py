"""The experiments of Liang and Leung (2011): the classic method and its seven baselines."""
