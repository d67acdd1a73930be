"""What the logs show of price: how the desk set its own, and how clients answered it.

If nothing follows the market, and offers from 47 minutes to a day away show the same sensitivity as
near ones, the distant ones are used. Offers differ by skew, widening and rounding. Each can hide
sensitivity, so a part that shows clearly less than the others is set aside, as are times when the
desk was far from its habit.
"""
