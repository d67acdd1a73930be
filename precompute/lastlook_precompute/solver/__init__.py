"""From a config to a table. Start at `solve.py`, and read docs/method.md for the equations.

Some terms: a *cell* is one (size, side, inventory, score); a *rung* is a size's place in the
ladder; a tier is *at rest* when its score is held at the stationary one; and the *ceiling* is
`max_priced_score`.
"""
