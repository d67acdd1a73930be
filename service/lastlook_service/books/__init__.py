"""Books: the service keeps each model's inventory and clients' scores, and journals every change.

The `state` is a function of the journals, and `DeskState.apply` is that function's one step. Each
server holds a `replica` of it, which follows a store. A request goes from `routes` to the `keeper`,
which has `decide` make its entry, and answers once the store has appended that entry.

A *head* is a journal's last entry, and a book's *cut* is where its archived entries end.
"""
