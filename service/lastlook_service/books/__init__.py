"""Books: the service keeps each model's inventory and clients' scores, and journals every change.

A request goes from `routes` to the `keeper`, which batches those that arrive together. A `ledger`
decides them under the `controls` in force, and at the portfolio's `holdings` if the pair is in
one. The keeper answers once the store has committed the `journal`'s new entries.
"""
