"""How results are shown. It lies in `optim`, which imports nothing else, and serves all of dsim."""
