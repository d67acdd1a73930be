"""Books: the service keeps each model's inventory and clients' scores, and journals every change.

A request goes from `routes` to the `keeper`, which gathers those that arrive together, has a
`ledger` decide them, and answers once the `store` has committed the `journal`'s new entries.
"""
