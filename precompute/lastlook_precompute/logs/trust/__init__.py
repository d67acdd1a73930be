"""When a feed's mid is to be trusted, to judge by the feed's own pace and spread.

prints     ticks that say nothing of the price: spikes, and one side pulled far away
closures   times with no live price: outages, a frozen feed, and a weekend that ticks
"""
